// The server's JSON routes.

const READ_TIMEOUT_MS = 15_000;

export const get = (route) => request(route, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) });

export function post(route, body) {
  const headers = { "Content-Type": "application/json" };
  return request(route, { method: "POST", headers, body: JSON.stringify(body) });
}

async function request(route, options) {
  // The page's own address may hold a login, which `fetch` refuses.
  const url = new URL(`api/${route}`, location.origin + location.pathname);
  const response = await fetch(url, { cache: "no-store", ...options }).catch(() => {
    throw new Error("the dashboard's server does not answer");
  });
  if (response.ok) return response.json();
  if (response.status === 401) throw new Error("the login was refused, so reload the page");
  const reply = await response.json().catch(() => null);
  throw new Error(reply?.error ?? `the server answered with status ${response.status}`);
}
