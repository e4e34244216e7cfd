"use strict";

const byId = (id) => document.getElementById(id);
const DATA = JSON.parse(byId("data").textContent);
const COLOURS = DATA.palette.map((rgb) => `rgb(${rgb})`);
const [INK, GREY] = ["#1c2430", [84, 92, 106]];
const DECADES = 4; // the range of a logarithmic scale
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// From a share of the largest value to a place on the colour bar, both 0 to 1.
const SCALES = {
  linear: (share) => share,
  sqrt: Math.sqrt,
  log: (share) => Math.max(0, 1 + Math.log10(share) / DECADES),
};

const TYPES = {
  i1: Int8Array,
  u1: Uint8Array,
  i2: Int16Array,
  u2: Uint16Array,
  i4: Int32Array,
  f4: Float32Array,
};

async function unpack([type, text]) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = new Uint8Array(await new Response(stream).arrayBuffer());
  return new TYPES[type]((type === "f4" ? interleaved(data) : data).buffer);
}

// Floats come as four planes of bytes.
function interleaved(planes) {
  const [bytes, count] = [new Uint8Array(planes.length), planes.length / 4];
  for (let i = 0; i < bytes.length; i++) bytes[i] = planes[(i & 3) * count + (i >> 2)];
  return bytes;
}

// Some facts, with their `arrays` unpacked among them.
async function unpacked({ arrays, ...facts }) {
  for (const [name, packed] of Object.entries(arrays)) facts[name] = await unpack(packed);
  return facts;
}

// A value's place in the palette.
function level(value, highest, scale) {
  return value > 0 ? Math.round(255 * SCALES[scale](value / highest)) : 0;
}

function figure(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  return value === 0 || (value >= 0.01 && value < 1e5)
    ? String(Number(value.toPrecision(digits)))
    : value.toExponential(digits - 1);
}

const range = (low, high, digits = 2) =>
  low >= 0 ? `${figure(low, digits)} to ${figure(high, digits)}` : "–";

// A share that is not quite none or all is never shown as such.
function percent(share, digits = 0) {
  if (!(share >= 0)) return "–";
  const [step, rounded] = [10 ** -digits, Number((100 * share).toFixed(digits))];
  if (rounded === 0 && share > 0) return `<${step.toFixed(digits)}%`;
  if (rounded === 100 && share < 1) return `>${(100 - step).toFixed(digits)}%`;
  return `${rounded.toFixed(digits)}%`;
}

const capital = (text) => text[0].toUpperCase() + text.slice(1);

// Such as "right VISp".
const areaName = ({ acronym, hemisphere }) => `${hemisphere} ${acronym}`.trim();

// A region without a name of its own has its acronym for one.
const longName = ({ acronym, name }) => (name === acronym ? "" : name);

// An element, in which any string stays text. Its tag may end in a class, as in "p.note".
function element(tag, ...children) {
  const [name, className] = tag.split(".");
  const made = document.createElement(name);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// A table that scrolls sideways. Each heading is a title, and then some smaller lines.
function tableOf(headings, rows) {
  const small = (lines) => lines.filter(Boolean).map((line) => element("small", line));
  const head = headings.map(([title, ...lines]) => element("th", title, ...small(lines)));
  const body = rows.map((cells) => element("tr", ...cells.map((cell) => element("td", cell))));
  const parts = [element("thead", element("tr", ...head)), element("tbody", ...body)];
  return element("div.scroll", element("table", ...parts));
}

// A canvas as sharp as the screen, on which to draw in CSS pixels.
function sharpContext(canvas, width, height) {
  const density = Math.max(2, Math.ceil(devicePixelRatio));
  if (canvas.width !== width * density || canvas.height !== height * density) {
    [canvas.width, canvas.height] = [width * density, height * density];
  }
  const context = canvas.getContext("2d");
  context.setTransform(density, 0, 0, density, 0, 0);
  context.clearRect(0, 0, width, height);
  return Object.assign(context, { textAlign: "center", textBaseline: "middle" });
}
