// The server's JSON routes.

const READ_TIMEOUT_MS = 15_000;

// The printed link carries the login. It is kept for reloads and other tabs, and taken out of the
// address bar, where it could be seen or copied.
const linkedToken = new URLSearchParams(location.search).get("token");
if (linkedToken) {
  localStorage.setItem("token", linkedToken);
  history.replaceState(null, "", location.pathname + location.hash);
}

export const get = (route) => request(route, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) });

export function post(route, body) {
  const headers = { "Content-Type": "application/json" };
  return request(route, { method: "POST", headers, body: JSON.stringify(body) });
}

async function request(route, options) {
  // The page's own address may hold a login, which `fetch` refuses.
  const url = new URL(`api/${route}`, location.origin + location.pathname);
  const headers = { ...options.headers, "X-Dashboard-Token": localStorage.getItem("token") ?? "" };
  const response = await fetch(url, { cache: "no-store", ...options, headers }).catch(() => {
    throw new Error("the dashboard's server does not answer");
  });
  if (response.ok) return response.json();
  const reply = await response.json().catch(() => null);
  throw new Error(reply?.error ?? `the server answered with status ${response.status}`);
}
