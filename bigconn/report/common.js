"use strict";

const byId = (id) => document.getElementById(id);
const DATA = JSON.parse(byId("data").textContent);
const COLOURS = DATA.palette.map((rgb) => `rgb(${rgb})`);
const SUPPORTS = ["supported", "uncertain", "absent", "unmeasured"];
const DECADES = 4; // the range of a logarithmic scale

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

const range = (low, high) => (low >= 0 ? `${figure(low, 2)} to ${figure(high, 2)}` : "–");

const capital = (text) => text[0].toUpperCase() + text.slice(1);

// An element, in which any string stays text.
function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

function download(blob, name) {
  const href = URL.createObjectURL(blob);
  Object.assign(element("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
