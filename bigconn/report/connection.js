// One connection: its entry in the regional matrix, and a card with what it rests on.

const SUPPORT_MEANINGS = {
  supported: "The experiments show this connection.",
  uncertain: "The experiments neither show this connection nor rule it out.",
  absent: "The experiments rule out all but a trace of this connection.",
  unmeasured: "No experiment of the source's division and class has measured this connection.",
};

// The matrix's entry at a row and a column, which is -1 if the matrix has none. A retrograde seed
// that meets the midline has its own entry at a `place` after the matrix's. See midline.py.
function entryAt({ table }, row, column, place = row * DATA.matrix.columns.length + column) {
  const at = (name) => table[name] && (column < 0 ? NaN : table[name][place]);
  const names = ["low", "high", "meanLow", "meanHigh", "local"];
  return {
    ...Object.fromEntries(names.map((name) => [name, at(name)])),
    total: at("strength"),
    perUnit: at("strength") / DATA.matrix.rows[row].voxels,
    isUnshared: place >= DATA.matrix.targetVoxels.length,
    support: DATA.supports[at("support")] ?? "unmeasured",
    isBorrowed: at("borrowed") === 1,
    restsOn: table.rows[row].restsOn,
    row,
    column,
  };
}

// Sentences on what a source lacks.
function sourceRemarks({ table }, { row, isBorrowed, restsOn }) {
  const { status, flaggedShare, borrowedShare } = table.rows[row];
  return [
    flaggedShare > 0 && `${percent(flaggedShare, 1)} of the source rests on no data.`,
    status === "untried" && "The class was never injected in this division.",
    isBorrowed && "The value is borrowed from other classes.",
    !isBorrowed && borrowedShare > 0 && `${percent(borrowedShare, 1)} of the source is borrowed.`,
    restsOn && `The source rests on one experiment, ${restsOn}.`,
  ].filter(Boolean);
}

// The experiments with 1% of the weight or more, as elements. See evidence.py.
function experimentsOf({ table }, { row, column, perUnit, isUnshared }) {
  const { ids, classes, regions, areas, shared, unit, measured } = DATA.experiments;
  const start = table.listed.subarray(0, row).reduce((sum, count) => sum + count, 0);
  const area = areas[DATA.matrix.rows[row].hemisphere][column];
  const listed = [...table.experiment.subarray(start, start + table.listed[row])].map((j, i) => ({
    j,
    weight: table.weight[start + i],
    inside: table.inside[start + i],
    signal: measured[area * ids.length + j],
  }));
  if (!listed.length) return [element("p", "No experiment lies in the source's division.")];
  const hasGap = listed.some(({ signal }) => Number.isNaN(signal));
  const signalText = ({ signal }) => (signal >= 0 ? figure(signal, 2) : "not measured");
  const columns = [
    [["experiment"], ({ j }) => ids[j]],
    !hasGap && [["weight", "about 1 in all"], ({ weight }) => weight.toFixed(2)],
    !listed.some(({ signal }) => signal < 0) && [["measured", unit], signalText],
    [["in source", "of its site"], ({ inside }) => percent(Number(inside.toFixed(2)))],
    [["main region"], ({ j }) => regions[j]],
    classes && [["class"], ({ j }) => classes[j] ?? ""],
  ].filter(Boolean);
  const lead = [
    `The estimate is ${figure(perUnit)} ${unit}.`,
    shared.includes(area) &&
      !isUnshared &&
      "It shares what lies on the midline between the two sides, and the measurements do not.",
    `Experiments with 1% of the weight or more: ${listed.length}.`,
  ];
  const note = hasGap
    ? "Some of these did not measure the target, so their weight passes to others. bigconn " +
      "evidence gives the weights."
    : "A negative weight takes a neighbour's signal off. bigconn evidence also shows spill-over.";
  const rows = listed.map((each) => columns.map(([, text]) => text(each)));
  const headings = columns.map(([heading]) => heading);
  return [
    element("p", lead.filter(Boolean).join(" ")),
    tableOf(headings, rows),
    element("p.hint", note),
  ];
}

// `entry` has a total in `unit`, and the rest of `entryAt` if the seed is a region.
function connectionCard(choice, [source, target], entry, unit) {
  const { total, support, meanLow, meanHigh, low, high } = entry;
  const title = [`${source.title} → ${target.title}`, choice.population].filter(Boolean).join(", ");
  const card = element("article", element("h3", title));
  const say = (tag, ...parts) => card.append(element(tag, ...parts));
  if (source.name && target.name) say("p.hint", `${source.name} → ${target.name}`);
  if (support) say("p", element("strong", `${capital(support)}. `), SUPPORT_MEANINGS[support]);
  if (Number.isFinite(total)) {
    const figures = [
      `Estimate ${figure(total)}`,
      meanLow >= 0 && `90% interval ${range(meanLow, meanHigh, 3)}`,
      low >= 0 && `90% range of a new experiment ${range(low, high)}`,
    ];
    say("p", `${figures.filter(Boolean).join("; ")} (${unit}).`);
  }
  if (!support) {
    const remedy = DATA.explorer.entries ? "pick a region as the seed" : "use bigconn evidence";
    say("p.hint", `For its support, interval and experiments, ${remedy}.`);
    return card;
  }
  const remarks = sourceRemarks(choice, entry);
  if (remarks.length) say("p.warning", remarks.join(" "));
  if (support !== "unmeasured" && choice.table.listed) card.append(...experimentsOf(choice, entry));
  return card;
}
