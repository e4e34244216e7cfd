// The explorer's table and picture as files, each of which says what it shows.

// The file's name has the direction, the seed and the classes.
function download(blob, maps, ending) {
  const words = [maps[0].direction, maps[0].seedName, ...maps.map(({ choice }) => choice.label)];
  const plain = (text) =>
    text
      .replace(/[^\p{L}\p{N}]+/gu, "-")
      .replace(/^-|-$/g, "")
      .slice(0, 50);
  const href = URL.createObjectURL(blob);
  const name = words.map(plain).filter(Boolean).join("_") + ending;
  Object.assign(element("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// The columns are those of `bigconn predict`, and then the seed's. Classes follow one another.
function saveTable(maps, unit) {
  // With a leading apostrophe a spreadsheet takes no name for a formula.
  const quoted = (value) => `"${value.replace(/^(?= *[=+\-@\t\r\n])/, "'").replaceAll('"', '""')}"`;
  const text = (key) => [key, (value) => quoted(value ?? "")];
  const number = (key, digits) => [key, (value) => (value >= 0 ? value.toPrecision(digits) : "")];
  const exact = (key) => [key, (value) => value ?? ""];
  const columns = {
    region: text("acronym"),
    name: text("name"),
    hemisphere: text("hemisphere"),
    side: text("side"),
    voxels: exact("voxels"),
    total: number("total", 4),
    mean: number("mean", 4),
    share: number("share", 4),
    flagged_share: exact("flaggedShare"),
    low_90: number("low", 2),
    high_90: number("high", 2),
    mean_low_90: number("meanLow", 3),
    mean_high_90: number("meanHigh", 3),
    support: exact("support"),
    local_share: number("local", 2),
    borrowed_share: exact("borrowedShare"),
    rests_on: text("restsOn"),
    population: text("population"),
    seed: text("seed"),
    direction: exact("direction"),
    unit: text("unit"),
  };
  const rows = maps.flatMap((map) => {
    const shared = {
      population: map.choice.population || undefined,
      seed: map.seedName,
      direction: map.direction,
      unit,
    };
    return ranked(map.rows).map((row) => ({ ...row, ...shared }));
  });
  const shown = Object.entries(columns).filter(([, [key]]) => rows.some(has(key)));
  const lines = rows.map((row) => shown.map(([, [key, cell]]) => cell(row[key])));
  const csv = `${[shown.map(([name]) => name), ...lines].join("\r\n")}\r\n`;
  download(new Blob([csv], { type: "text/csv" }), maps, ".csv");
}

// Some text as lines that are at most so wide.
function wrapped(context, text, width) {
  const lines = [];
  for (const word of text.split(" ")) {
    const longer = `${lines.at(-1)} ${word}`;
    if (lines.length && context.measureText(longer).width <= width)
      lines[lines.length - 1] = longer;
    else lines.push(word);
  }
  return lines;
}

// A row of slices for each map, under its title. The colour bar has the unit.
function savePicture(maps, panels, legend) {
  const [gap, line, font] = [10, 20, "14px system-ui, sans-serif"];
  const rows = maps.map((_, i) => panels[i].filter((slice) => !slice.canvas.parentNode.hidden));
  const width =
    Math.max(
      sumOf(rows[0], (slice) => slice.width + gap),
      legend.clientWidth + gap,
    ) + gap;
  const tall = Math.max(...rows[0].map((slice) => slice.height));
  const canvas = element("canvas");
  const ruler = Object.assign(canvas.getContext("2d"), { font });
  const titles = maps.map((map) =>
    wrapped(ruler, [map.title, ...map.warnings].join(" "), width - 2 * gap),
  );
  const height =
    sumOf(titles, (lines) => (lines.length + 1) * line + tall + 2 * gap) +
    legend.clientHeight +
    gap;
  const context = sharpContext(canvas, width, height);
  Object.assign(context, { fillStyle: "white" }).fillRect(0, 0, width, height);
  Object.assign(context, { fillStyle: INK, font });
  let top = 0;
  rows.forEach((slices, i) => {
    for (const text of titles[i]) context.fillText(text, width / 2, (top += line), width - 2 * gap);
    let left = gap;
    for (const slice of slices) {
      context.fillText(slice.title, left + slice.width / 2, top + line + gap / 2);
      context.drawImage(slice.canvas, left, top + line + 2 * gap, slice.width, slice.height);
      left += slice.width + gap;
    }
    top += line + tall + 2 * gap;
  });
  const { clientWidth, clientHeight } = legend;
  context.drawImage(legend, (width - clientWidth) / 2, top + gap / 2, clientWidth, clientHeight);
  canvas.toBlob((blob) => download(blob, maps, ".png"));
}
