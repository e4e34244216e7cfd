"use strict";

const byId = (id) => document.getElementById(id);
const DATA = JSON.parse(byId("data").textContent);
const COLOURS = DATA.palette.map((rgb) => `rgb(${rgb})`);
const DECADES = 4; // the range of a logarithmic scale

// From a share of the largest value to a place on the colour bar, both 0 to 1.
const SCALES = {
  linear: (share) => share,
  sqrt: Math.sqrt,
  log: (share) => Math.max(0, 1 + Math.log10(share) / DECADES),
};

function unpack(text, Type) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new Type(bytes.buffer);
}

function colour(value, highest, scale) {
  return COLOURS[value > 0 ? Math.round(255 * SCALES[scale](value / highest)) : 0];
}

function figure(value) {
  return value === 0 || (value >= 0.01 && value < 1e5)
    ? String(Number(value.toPrecision(3)))
    : value.toExponential(2);
}
