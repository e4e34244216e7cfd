// The regional matrix as a labelled heat map.

const REMARKS = {
  borrowed: "borrowed from other classes",
  untried: "the class was never injected in this division",
};

// Gives the function that shows a choice's matrix.
async function startMatrix({ rows, columns, ...data }) {
  const targetVoxels = await unpack(data.targetVoxels);
  const canvas = byId("matrix");
  const [left, top] = [130, 104];
  const size = Math.max(13, Math.min(52, Math.floor(900 / Math.max(columns.length, rows.length))));
  const [width, height] = [left + size * columns.length + 60, top + size * rows.length];
  // Browsers refuse a canvas that is very large.
  const density = Math.min(2, 16000 / Math.max(width, height), Math.sqrt(16e6 / (width * height)));
  let by, choice, values, summary;

  function divided(value, i) {
    const source = rows[Math.floor(i / columns.length)].voxels;
    const target = targetVoxels[i] || NaN;
    return value / { none: 1, source, target, both: source * target }[by];
  }

  function draw() {
    by = byId("normalise").value;
    values = choice.table.strength.map(divided);
    const highest = values.reduce((most, value) => (value > most ? value : most), 0);
    const least = values.reduce((low, value) => (value < low ? value : low), highest / 10);
    const lowest = Math.max(least, highest / 10 ** DECADES);
    const shade = (value) =>
      COLOURS[level(Math.log(value / lowest), Math.log(highest / lowest), "linear")];
    summary = `Logarithmic colours from ${figure(lowest)} (black) to ${figure(highest)} (pale).`;
    if (choice.population) summary = `${capital(choice.population)}. ${summary}`;
    byId("matrix-text").textContent = summary;
    [canvas.width, canvas.height] = [width * density, height * density];
    canvas.style.width = `${width}px`;
    const context = canvas.getContext("2d");
    context.scale(density, density);
    context.font = `${size > 20 ? 13 : 11}px system-ui, sans-serif`;
    context.textBaseline = "middle";
    context.textAlign = "right";
    choice.table.rows.forEach((row, r) => drawRow(context, row, r, shade));
    context.textAlign = "left";
    columns.forEach((column, c) => drawHeading(context, column, c));
  }

  function drawRow(context, row, r, shade) {
    const y = top + r * size;
    const borrowed = row.status === "borrowed";
    context.fillStyle = row.flagged ? "#9a3412" : borrowed ? "#2b6cb0" : "#1c2430";
    context.fillText(rows[r].name + (borrowed ? " *" : ""), left - 6, y + size / 2, left - 8);
    context.beginPath();
    for (let c = 0; c < columns.length; c++) {
      const [x, value] = [left + c * size, values[r * columns.length + c]];
      if (Number.isNaN(value)) continue;
      context.fillStyle = shade(value);
      context.fillRect(x, y, size - 0.5, size - 0.5);
      if (row.flagged) {
        context.moveTo(x, y + size);
        context.lineTo(x + size, y);
      }
    }
    context.strokeStyle = "white";
    context.stroke();
  }

  function drawHeading(context, [name, side], c) {
    const x = left + c * size;
    context.fillStyle = "#1c2430";
    if (side && (c === 0 || columns[c - 1][1] !== side)) {
      context.fillRect(x - 1, 0, 1.5, height);
      context.fillText(side, x + 6, 9);
    }
    context.save();
    context.translate(x + size / 2, top - 6);
    context.rotate(-Math.PI / 2);
    context.fillText(name, 0, 0, top - 26);
    context.restore();
  }

  canvas.addEventListener("pointermove", (event) => {
    const r = Math.floor((event.offsetY - top) / size);
    const c = Math.floor((event.offsetX - left) / size);
    let text = summary;
    if (rows[r] && columns[c]) {
      const [i, row] = [r * columns.length + c, choice.table.rows[r]];
      const { low, high, meanLow, meanHigh, support } = choice.table;
      const ends = (...pair) => range(...pair.map((end) => divided(end[i], i)));
      const amount = Number.isNaN(values[i]) ? "unknown" : figure(values[i]);
      const remarks = [
        SUPPORTS[support[i]],
        meanLow?.[i] >= 0 && `90% interval ${ends(meanLow, meanHigh)}`,
        low?.[i] >= 0 && `90% range ${ends(low, high)}`,
        REMARKS[row.status] || (row.flagged && "rests on no data"),
        row.restsOn && `rests on one experiment, ${row.restsOn}`,
      ].filter(Boolean);
      text = `${rows[r].name} → ${columns[c].join(" ").trim()}: ${amount}`;
      if (remarks.length) text += ` (${remarks.join("; ")})`;
    }
    byId("matrix-text").textContent = text;
  });
  byId("normalise").addEventListener("change", draw);
  return (chosen) => {
    choice = chosen;
    draw();
  };
}
