// Paints the 16,384 slots in rows. Borders, numbers, lightness and hatching say all that hue does.

export const SIDE = 128;
export const SLOTS = SIDE * SIDE;
export const OWNER_COLOURS = 8;
export const HEAT_STEPS = 7;
const CELL = 10;
export const PIXELS = SIDE * CELL;
/** The heaviest slots get a ring if they have so many times the mean, as one cell is easy to miss. */
const RING = { most: 8, ratio: 20 };
const SHORTEST_LABELLED_RUN = 24;

const corner = (slot) => [(slot % SIDE) * CELL, Math.floor(slot / SIDE) * CELL];

/** The slots that weigh anything, heaviest first. */
export function heaviest(weights) {
  return [...weights.keys()]
    .filter((it) => weights[it] > 0)
    .sort((a, b) => weights[b] - weights[a]);
}

/** `weights` is null to colour by owner, and `only` is the owner to bring out, or -1. */
export function paint(canvas, { owner, weights, moving, only, cursor }) {
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--map-${name}`);
  const palette = (name, length) => Array.from({ length }, (_, at) => colour(`${name}-${at}`));
  const [owners, heats] = [palette("owner", OWNER_COLOURS), palette("heat", HEAT_STEPS)];
  const [ink, paper] = [colour("ink"), colour("paper")];
  const top = weights && Math.max(...weights);
  const scale = PIXELS / (canvas.clientWidth || PIXELS);
  // Gaps between cells would shimmer unless each cell is a whole number of pixels.
  const size = Number.isInteger((CELL * devicePixelRatio) / scale) ? CELL - 1 : CELL;

  pen.clearRect(0, 0, PIXELS, PIXELS);
  for (let slot = 0; slot < SLOTS; slot++) {
    pen.globalAlpha = only < 0 || owner[slot] === only ? 1 : 0.15;
    if (owner[slot] < 0) pen.fillStyle = ink;
    else if (weights) pen.fillStyle = heats[heat(weights[slot], top)];
    else pen.fillStyle = owners[owner[slot] % OWNER_COLOURS];
    const [x, y] = corner(slot);
    if (owner[slot] < 0) pen.fillRect(x + 3, y + 3, 3, 3);
    else pen.fillRect(x, y, size, size);
  }
  pen.globalAlpha = 1;
  stroke(pen, borders(owner), ink, (weights ? 0.6 : 1) * scale);
  stroke(pen, hatching(moving), ink, 2.5);
  if (weights) stroke(pen, rings(weights, 7 * scale), ink, 1.5 * scale);
  else labels(pen, owner, scale, ink, paper);
  if (cursor !== null) {
    stroke(pen, crosshair(cursor), paper, 4 * scale);
    stroke(pen, crosshair(cursor), ink, 1.5 * scale);
  }
}

/** A step is a factor of four, since one slot can dwarf all the others. */
function heat(weight, top) {
  return weight > 0 ? Math.max(1, HEAT_STEPS - 1 - Math.floor(Math.log2(top / weight) / 2)) : 0;
}

function stroke(pen, path, strokeStyle, lineWidth) {
  Object.assign(pen, { strokeStyle, lineWidth });
  pen.stroke(new Path2D(path));
}

function borders(owner) {
  let path = "";
  for (let slot = 0; slot < SLOTS; slot++) {
    const [x, y] = corner(slot);
    if (x > 0 && owner[slot - 1] !== owner[slot]) path += `M${x} ${y}v${CELL}`;
    if (y > 0 && owner[slot - SIDE] !== owner[slot]) path += `M${x} ${y}h${CELL}`;
  }
  return path;
}

function hatching(ranges) {
  let path = "";
  for (const [first, last] of ranges) {
    for (let slot = first; slot <= last; slot++)
      path += `M${corner(slot)}m0 ${CELL}l${CELL} -${CELL}`;
  }
  return path;
}

function rings(weights, radius) {
  const least = (RING.ratio * weights.reduce((sum, it) => sum + it)) / SLOTS;
  const half = (by) => `a${radius} ${radius} 0 0 0 ${by * radius} 0`;
  const ring = (slot) => `M${corner(slot)}m${CELL / 2 - radius} ${CELL / 2}${half(2)}${half(-2)}`;
  const slots = heaviest(weights).slice(0, RING.most);
  return slots
    .filter((it) => weights[it] >= least)
    .map(ring)
    .join("");
}

function crosshair(slot) {
  const box = `M${corner(slot)}m-4 -4h17v17h-17z`;
  return `${box}m8.5 0v-20m0 37v20m-8.5 -28.5h-20m37 0h20`;
}

/** Puts its owner's number on each run of slots, unless that would cover another number. */
function labels(pen, owner, scale, ink, paper) {
  const [width, height, placed] = [22 * scale, 14 * scale, []];
  const font = `600 ${11 * scale}px system-ui, sans-serif`;
  Object.assign(pen, { font, textAlign: "center", textBaseline: "middle" });
  const inside = (at, size) => Math.min(Math.max(at + CELL / 2, size / 2), PIXELS - size / 2);
  for (const { first, length } of runs(owner)) {
    if (length < SHORTEST_LABELLED_RUN || owner[first] < 0) continue;
    const middle = first + (length >> 1);
    const [left, top] = corner(length > 8 * SIDE ? middle - (middle % SIDE) + SIDE / 2 : middle);
    const [x, y] = [inside(left, width), inside(top, height)];
    if (placed.some((it) => Math.abs(it.x - x) < width && Math.abs(it.y - y) < height)) continue;
    placed.push({ x, y });
    pen.beginPath();
    pen.roundRect(x - width / 2, y - height / 2, width, height, 3 * scale);
    pen.fillStyle = paper;
    pen.fill();
    pen.fillStyle = ink;
    pen.fillText(owner[first] + 1, x, y + scale);
  }
}

/** The runs of slots with one owner, longest first. */
function runs(owner) {
  const all = [];
  owner.forEach((it, slot) => {
    if (it !== owner[slot - 1]) all.push({ first: slot, length: 0 });
    all.at(-1).length++;
  });
  return all.sort((a, b) => b.length - a.length);
}
