// A map summed over regions, as `bigconn predict` lists it.

// A row for each area of the map's side, in the order of the areas.
function sumAreas(map) {
  const { from, to, values, areaCounts, seed } = map;
  if (!to.areas.length) return [];
  const totals = map.totals();
  const rows = to.areas.map((names, area) => ({
    ...names,
    ...Object.fromEntries(COUNTS.map((name) => [name, areaCounts[name][area]])),
    area,
    total: totals[area],
    peak: -1,
  }));
  for (let cell = 0; cell < values.length; cell++) {
    const row = rows[to.area[cell]];
    if (!(values[row.peak] >= (values[cell] || 0))) row.peak = cell;
  }
  const ipsi = from.areaOf(seed)?.hemisphere ?? "";
  const [seedFlagged, seedBorrowed] = map.forward ? [map.flaggedShare, map.borrowedShare] : [0, 0];
  for (const row of rows) {
    // A truncated SVD can dip below zero.
    row.total = Math.max(row.total, 0);
    if (map.isExact) Object.assign(row, map.entry(row.area), !row.own && { support: "unmeasured" });
    for (const name of ["total", "low", "high", "meanLow", "meanHigh", "local"]) {
      if (!row.known && row[name] !== undefined) row[name] = NaN;
    }
    row.mean = row.sizeless ? NaN : row.total / row.known;
    row.flaggedShare = Math.max(row.flagged / row.voxels, seedFlagged);
    if (map.choice.borrows) {
      row.borrowedShare = Math.max(row.borrowed / row.voxels, row.known ? seedBorrowed : 0);
    }
    row.voxels = row.sizeless ? 0 : Math.ceil(row.voxels);
    row.side = ipsi && row.hemisphere && (row.hemisphere === ipsi ? "ipsi" : "contra");
  }
  const whole = sumOf(rows, (row) => row.total || 0);
  for (const row of rows) row.share = row.total / whole;
  return rows;
}

// Strongest first in each hemisphere, with the seed's hemisphere first.
function ranked(rows) {
  const order = (row) => (row.side === "ipsi" ? "" : row.hemisphere);
  const strength = (row) => (row.total >= 0 ? row.total : -1);
  return [...rows].sort((a, b) => order(a).localeCompare(order(b)) || strength(b) - strength(a));
}

// Laying out every row would take longer than all the rest of a redraw.
const TOP = 10;

const has = (key) => (row) => row[key] !== undefined;

// Each column's heading, its unit, what some row must have for it to be shown, and its text.
function columnsOf(forward) {
  const whose = forward ? "of it or of the seed" : "of its voxels";
  return [
    ["total", "signal", has("total"), (row) => figure(row.total, 4)],
    ["90% interval", "signal", has("meanLow"), (row) => range(row.meanLow, row.meanHigh, 3)],
    ["support", "", has("support"), (row) => row.support],
    ["90% range", "signal", has("low"), (row) => range(row.low, row.high)],
    ["share", "of all signal", has("share"), (row) => percent(row.share, 1)],
    ["mean", "signal per voxel", has("mean"), (row) => figure(row.mean)],
    ["local", "of the total", has("local"), (row) => percent(row.local)],
    ["no data", whose, has("flaggedShare"), (row) => percent(row.flaggedShare)],
    ["borrowed", whose, has("borrowedShare"), (row) => percent(row.borrowedShare)],
    ["rests on one experiment", "", (row) => !forward && row.restsOn, (row) => row.restsOn ?? ""],
  ];
}

// A table for each hemisphere, ranked by the first map. Two maps have each column side by side.
function showRanking(maps, visit, most = TOP) {
  const columns = columnsOf(maps[0].forward).flatMap(([title, unit, isShown, text]) =>
    maps
      .filter(({ rows }) => rows.some(isShown))
      .map(({ rows, choice }) => ({
        heading: [title, maps.length > 1 && choice.label, unit],
        text: (area) => text(rows[area]),
      })),
  );
  const rows = ranked(maps[0].rows);
  const tables = [...new Set(rows.map((row) => row.hemisphere))].map((hemisphere) => {
    const own = rows.filter((row) => row.hemisphere === hemisphere);
    const body = own.slice(0, most).map((row) => {
      const button = element(
        "button",
        element("span", row.acronym),
        element("small", longName(row)),
      );
      button.addEventListener("click", () => visit(row.area));
      return [button, ...columns.map(({ text }) => text(row.area))];
    });
    const side = own[0].side ? ` (${own[0].side}lateral)` : "";
    const title = hemisphere ? `${capital(hemisphere)} hemisphere${side}` : "Regions";
    const table = tableOf([["region"], ...columns.map(({ heading }) => heading)], body);
    const made = element("figure", element("figcaption", title), table);
    if (own.length > most) {
      const more = made.appendChild(element("button.more", `Show all ${own.length} regions`));
      more.addEventListener("click", () => showRanking(maps, visit, Infinity));
    }
    return made;
  });
  byId("ranking").replaceChildren(...tables);
}
