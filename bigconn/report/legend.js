// A colour bar, with its unit above it. `ticks` are the texts at its two ends and its middle.

function drawLegend(canvas, unit, ticks) {
  const [width, height] = [canvas.clientWidth || 340, 50];
  const context = sharpContext(canvas, width, height);
  COLOURS.forEach((shade, i) => {
    context.fillStyle = shade;
    context.fillRect((i * width) / 256, 18, width / 256 + 0.5, 12);
  });
  Object.assign(context, { fillStyle: INK, font: "12px system-ui, sans-serif" });
  context.fillText(unit, width / 2, 8, width);
  ticks.forEach((text, i) => {
    context.textAlign = ["left", "center", "right"][i];
    context.fillText(text, (i * width) / 2, 41);
  });
  canvas.setAttribute("aria-label", `Colour bar from ${ticks[0]} to ${ticks[2]}: ${unit}`);
}

const logTicks = (lowest, highest) => [
  `≤ ${figure(lowest)}`,
  figure(Math.sqrt(lowest * highest)),
  figure(highest),
];

function ticksOf(scale, highest) {
  if (!(highest > 0)) return ["0", "", ""];
  if (scale === "log") return logTicks(highest / 10 ** DECADES, highest);
  return [0, { linear: 0.5, sqrt: 0.25 }[scale], 1].map((share) => figure(share * highest));
}
