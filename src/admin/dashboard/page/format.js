// Numbers and times as short text. What is unknown is a dash.

const known = (format) => (value) => (value === null || value === undefined ? "–" : format(value));
const digits = (value) => String(Number(value.toPrecision(3)));

const scaled = (step, units) =>
  known((value) => {
    let [rest, at] = [value, 0];
    while (rest >= 999.5 && at < units.length - 1) [rest, at] = [rest / step, at + 1];
    return digits(rest) + units[at];
  });

export const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
export const micros = scaled(1000, [" µs", " ms", " s"]);
export const short = scaled(1000, ["", "k", "M", "G"]);
export const count = known((value) => Math.round(value).toLocaleString("en"));
export const ratio = known((value) => `${value.toFixed(2)}×`);
export const clock = (millis) => new Date(millis).toLocaleTimeString("en-GB");
export const plural = (number, one, many = `${one}s`) =>
  `${count(number)} ${number === 1 ? one : many}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replaceAll("_", " ");
export const peerName = (peer) => peer?.address ?? peer?.id.slice(0, 8) ?? "nobody";
export const sum = (values) => values.reduce((total, value) => total + (value ?? 0), 0);
export const slotCount = (ranges) => sum((ranges ?? []).map(([first, last]) => last - first + 1));

export function dayAndTime(seconds) {
  const parts = { weekday: "short", hour: "2-digit", minute: "2-digit" };
  return new Date(seconds * 1000).toLocaleString("en-GB", parts);
}

export function age(millis) {
  const seconds = Math.round(millis / 1000);
  return seconds < 120 ? `${seconds} s` : `${count(seconds / 60)} min`;
}

export function ranges(all, most = 3) {
  const shown = all.slice(0, most).map(([from, to]) => (from === to ? from : `${from}–${to}`));
  return shown.join(", ") + (all.length > most ? ` and ${count(all.length - most)} more` : "");
}
