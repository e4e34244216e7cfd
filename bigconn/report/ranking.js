// The current map summed over regions, as `bigconn predict` lists it.

// A row for each area, ranked in each hemisphere, with the seed's hemisphere first.
// `exact`, if there is one, gives an area's total in place of the sum of its values, with its range.
// `counts` give each cell's numbers of flagged, blank and borrowed voxels.
function rankAreas(side, values, exact, counts, ipsi) {
  const start = { total: 0, voxels: 0, known: 0, flagged: 0, borrowed: 0, peak: -1 };
  const rows = side.areas.map((area) => ({ ...area, ...start }));
  for (let cell = 0; rows.length && cell < values.length; cell++) {
    const row = rows[side.area[cell]];
    row.total += (values[cell] || 0) * side.counts[cell];
    row.voxels += side.counts[cell];
    row.known += side.counts[cell] - counts.blank(cell);
    row.flagged += counts.flagged(cell);
    row.borrowed += counts.borrowed(cell);
    if (!(values[row.peak] >= (values[cell] || 0))) row.peak = cell;
  }
  rows.forEach((row, area) => {
    // A truncated SVD can dip below zero.
    row.total = Math.max(row.total, 0);
    if (exact) Object.assign(row, exact(area));
    if (!row.known) row.total = NaN;
    row.mean = row.sizeless ? NaN : row.total / row.known;
  });
  const whole = rows.reduce((sum, row) => sum + (row.total || 0), 0);
  for (const row of rows) {
    row.share = row.total / (whole || 1);
    row.side = ipsi && row.hemisphere && (row.hemisphere === ipsi ? "ipsi" : "contra");
  }
  const order = (row) => (row.side === "ipsi" ? "" : row.hemisphere);
  const strength = (row) => (row.known ? row.total : -1);
  return rows.sort((a, b) => order(a).localeCompare(order(b)) || strength(b) - strength(a));
}

// Laying out every row would take longer than all the rest of a redraw.
const TOP = 15;

const percent = (share, digits = 0) => (share >= 0 ? `${(100 * share).toFixed(digits)}%` : "–");

// Each column's heading, the key that some row must have for it to be shown, and its text.
const COLUMNS = [
  ["total", "total", (row) => figure(row.total, 4)],
  ["90% interval", "meanLow", (row) => range(row.meanLow, row.meanHigh)],
  ["support", "support", (row) => row.support],
  ["90% range", "low", (row) => range(row.low, row.high)],
  ["share", "share", (row) => percent(row.share, 1)],
  ["mean", "mean", (row) => figure(row.mean)],
  ["local", "local", (row) => percent(row.local)],
  ["no data", "flagged", (row) => percent(row.flagged / row.voxels)],
  ["borrowed", "borrowed", (row) => percent(row.borrowed / row.voxels)],
  ["rests on one experiment", "restsOn", (row) => row.restsOn ?? ""],
];

const present = (rows, columns) => columns.filter(([, key]) => rows.some((row) => row[key] != null));

function showRanking(rows, visit, most = TOP) {
  const columns = present(rows, COLUMNS);
  const line = (kind, cells) => element("tr", ...cells.map((cell) => element(kind, cell)));
  const tables = [...new Set(rows.map((row) => row.hemisphere))].map((hemisphere) => {
    const own = rows.filter((row) => row.hemisphere === hemisphere);
    const body = own.slice(0, most).map((row) => {
      const button = Object.assign(element("button", row.acronym), { title: row.name });
      button.addEventListener("click", () => visit(row.peak));
      button.disabled = row.home < 0;
      return line("td", [button, ...columns.map(([, , text]) => text(row))]);
    });
    const head = element("thead", line("th", ["region", ...columns.map(([name]) => name)]));
    const table = element("div", element("table", head, element("tbody", ...body)));
    table.className = "scroll";
    if (own.length > most) {
      const more = element("button", `Show all ${own.length} regions`);
      more.className = "more";
      more.addEventListener("click", () => showRanking(rows, visit, Infinity));
      table.append(more);
    }
    const side = own[0].side ? ` (${own[0].side}lateral)` : "";
    const title = hemisphere ? `${capital(hemisphere)} hemisphere${side}` : "Regions";
    return element("figure", element("figcaption", title), table);
  });
  byId("ranking").replaceChildren(...tables);
}

function rankingAsCsv(rows, population) {
  // With a leading apostrophe a spreadsheet takes no name for a formula.
  const text = (value) => `"${value.replace(/^(?= *[=+\-@\t\r\n])/, "'").replaceAll('"', '""')}"`;
  const number = (value, digits) => (value >= 0 ? value.toPrecision(digits) : "");
  const more = present(rows, [
    ["low_90", "low", (row) => number(row.low, 2)],
    ["high_90", "high", (row) => number(row.high, 2)],
    ["mean_low_90", "meanLow", (row) => number(row.meanLow, 2)],
    ["mean_high_90", "meanHigh", (row) => number(row.meanHigh, 2)],
    ["support", "support", (row) => row.support],
    ["local_share", "local", (row) => number(row.local, 2)],
    ["borrowed_share", "borrowed", (row) => row.borrowed / row.voxels],
    ["rests_on", "restsOn", (row) => text(row.restsOn ?? "")],
  ]);
  if (population) more.push(["population", "", () => text(population)]);
  const lines = rows.map((row) => [
    ...[row.acronym, row.name, row.hemisphere, row.side].map(text),
    row.sizeless ? 0 : row.voxels,
    ...[row.total, row.mean, row.share].map((value) => number(value, 4)),
    row.flagged / row.voxels,
    ...more.map(([, , cell]) => cell(row)),
  ]);
  const usual = "region,name,hemisphere,side,voxels,total,mean,share,flagged_share";
  const header = [usual, ...more.map(([name]) => name)];
  return `${[header, ...lines].join("\r\n")}\r\n`;
}
