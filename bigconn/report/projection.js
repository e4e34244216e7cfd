// One seed's map for one class, and the data that it rests on, by the rules of `bigconn predict`.
// A seed is {area} or {point}, on the side `from`.

const [BORROWED, FAR, UNTRIED] = ["borrowed", "far", "untried"].map((name) =>
  DATA.statuses.indexOf(name),
);

const COUNTS = ["voxels", "known", "own", "flagged", "borrowed"];

const sumOf = (items, term) => items.reduce((sum, item) => sum + term(item), 0);

class Projection {
  constructor({ from, to, forward, local, seed }, choice) {
    Object.assign(this, { from, to, forward, local, seed, choice });
    const { pieces, source, target } = choice.drawn;
    [this.near, this.far] = forward
      ? [pieces.source, pieces.target]
      : [pieces.target, pieces.source];
    this.factors = forward ? [source, target] : [target, source];
    const own = seed.point && from.cellAt(seed.point);
    this.inSeed = (cell) => (seed.point ? cell === own : from.area[cell] === seed.area);
    // The seed's pieces.
    this.parts = [];
    const { cell, others, group, ownGroup, status } = this.near;
    cell.forEach((at, i) => {
      if (!this.inSeed(at)) return;
      const voxels = from.counts[at] - others[i];
      this.parts.push({
        cell: at,
        voxels,
        group: group[i],
        ownGroup: ownGroup[i],
        status: status?.[i],
      });
    });
    this.voxels = sumOf(this.parts, (part) => part.voxels);
    // The best that more than half of the seed reaches.
    this.status = DATA.statuses.findIndex(
      (_, code) => this.share((part) => part.status <= code) > 0.5,
    );
    const mask = this.maskOf("group");
    this.lacking = mask.lacking;
    this.count(mask.lacking, this.maskOf("ownGroup").lacking);
    this.blankShare = this.share((part) => !mask.groups.includes(part.group));
    this.values = this.multiply(mask);
    if (forward && to.whole) this.shareMidline();
    this.peak = to.peak(this.values);
  }

  // Of the seed's voxels.
  share(isIn) {
    return sumOf(this.parts, (part) => (isIn(part) ? part.voxels : 0)) / this.voxels;
  }

  // The seed's groups that have any data; and for each group on the other side, which of those have
  // measured it, and whether they are half of the seed at most.
  maskOf(kind) {
    const table = this.choice.drawn.unmeasured[kind];
    const others = [...(this.forward ? table : table[0]).keys()];
    const isGap = (own, other) => (this.forward ? table[other][own] : table[own][other]);
    const amounts = new Map();
    for (const part of this.parts)
      amounts.set(part[kind], (amounts.get(part[kind]) ?? 0) + part.voxels);
    const groups = [...amounts.keys()].filter((own) => !others.every((other) => isGap(own, other)));
    const measuring = others.map((other) => groups.filter((own) => !isGap(own, other)));
    const amount = (some) => sumOf(some, (own) => amounts.get(own));
    const whole = amount(groups);
    return { groups, measuring, lacking: measuring.map((some) => 2 * amount(some) <= whole) };
  }

  // The voxels that have a value, have one of the class's own, rest on no data, and are borrowed.
  // They are counted by cell, and by area with half of the midline's on each side.
  count(lacking, ownLacking) {
    const [{ cell, others, group, ownGroup, status, midline }, { to }] = [this.far, this];
    const tally = (length) =>
      Object.fromEntries(COUNTS.map((name) => [name, new Float64Array(length)]));
    const [byCell, byArea] = [tally(to.counts.length), tally(to.areas.length)];
    const add = (name, i) => {
      const [voxels, area] = [to.counts[cell[i]] - others[i], to.area[cell[i]]];
      const lent = midline?.[i] ? voxels / 2 : 0;
      byCell[name][cell[i]] += voxels;
      byArea[name][area] += voxels - lent;
      if (lent) byArea[name][to.areas[area].twin] += lent;
    };
    for (let i = 0; i < cell.length; i++) {
      const code = this.forward ? this.status : status[i];
      add("voxels", i);
      if (lacking[group[i]] || code >= FAR) add("flagged", i);
      if (lacking[group[i]]) continue;
      add("known", i);
      if (!ownLacking[ownGroup[i]]) add("own", i);
      if (ownLacking[ownGroup[i]] || code === BORROWED) add("borrowed", i);
    }
    [this.counts, this.areaCounts] = [byCell, byArea];
  }

  // The map summed over each area, likewise.
  totals() {
    const [{ cell, others, group, midline }, { to, values }] = [this.far, this];
    const totals = new Float64Array(to.areas.length);
    for (let i = 0; i < cell.length; i++) {
      if (this.lacking[group[i]]) continue;
      const [sum, area] = [values[cell[i]] * (to.counts[cell[i]] - others[i]), to.area[cell[i]]];
      totals[area] += midline?.[i] ? sum / 2 : sum;
      if (midline?.[i]) totals[to.areas[area].twin] += sum / 2;
    }
    return totals;
  }

  // Each cell's mean. What is unmeasured adds nothing, whatever the factors give there.
  multiply({ measuring, lacking }) {
    const { cell, others, group } = this.far;
    const products = new Map();
    const ofGroup = measuring.map((groups, other) => {
      if (lacking[other]) return null;
      if (!products.has(`${groups}`)) products.set(`${groups}`, this.product(groups));
      return products.get(`${groups}`);
    });
    const sums = new Float64Array(this.to.counts.length);
    for (let i = 0; i < cell.length; i++) {
      const [at, product] = [cell[i], ofGroup[group[i]]];
      if (product) sums[at] += product[at] * (this.to.counts[at] - others[i]);
    }
    return sums.map((sum, at) => sum / this.counts.known[at]);
  }

  // Whole regions that lie on the midline are drawn with the mean of their two sides.
  shareMidline() {
    const [{ cell, midline }, values] = [this.far, [...this.values]];
    cell.forEach((at, i) => {
      const mean = (values[at] + values[this.to.areas[at].twin]) / 2;
      if (midline[i] && mean >= 0) this.values[at] = mean;
    });
  }

  // W times the part of the seed that lies in some groups.
  product(groups) {
    const { from, to, choice } = this;
    const weights = new Map();
    for (const { cell, voxels, group } of this.parts) {
      const weight = this.seed.point ? voxels / this.voxels : voxels;
      if (groups.includes(group)) weights.set(cell, (weights.get(cell) ?? 0) + weight);
    }
    const values = this.factors[1].spread(this.factors[0].gather(weights));
    // A class that is drawn with the common U has a gain for each pair of areas.
    const [{ gains }, own] = [choice.drawn, from.area[this.parts[0].cell]];
    const [start, step] = this.forward ? [own * to.areas.length, 1] : [own, from.areas.length];
    if (gains) to.area.forEach((area, cell) => (values[cell] *= gains[start + area * step]));
    this.local?.add(choice.drawn, from, weights, to, values);
    return values;
  }

  get direction() {
    return this.forward ? "anterograde" : "retrograde";
  }

  get seedName() {
    const { from, seed } = this;
    return seed.point ? from.describe(seed.point) : areaName(from.areas[seed.area]);
  }

  get title() {
    const { from, seed, voxels } = this;
    const area = from.areas[seed.area];
    const mean = seed.point && voxels > 1 ? `the mean of ${voxels} voxels at ` : "";
    const parts = [
      `${capital(this.direction)} ${this.forward ? "from" : "to"} ${mean}${this.seedName}`,
      area && !area.sizeless && `${voxels.toLocaleString("en")} voxel${voxels > 1 ? "s" : ""}`,
      this.choice.population,
    ];
    return `${parts.filter(Boolean).join(", ")}.`;
  }

  get flaggedShare() {
    return this.forward ? this.share((part) => part.status >= FAR) : this.blankShare;
  }

  get borrowedShare() {
    return this.share((part) => part.status === BORROWED);
  }

  // A few words for the corner of a slice.
  get caveat() {
    const shares = [
      [this.flaggedShare, "no data"],
      [this.borrowedShare, "borrowed"],
    ];
    const found = shares
      .filter(([share]) => share >= 0.005)
      .map(([share, words]) => `${percent(share)} ${words}`);
    return found.length ? `seed: ${found.join(", ")}` : "";
  }

  // Whether the seed is a region whose table the regional matrix holds.
  get isExact() {
    return Boolean(DATA.explorer.entries) && !this.seed.point;
  }

  // What the regional matrix has for the seed and an area on the other side.
  entry(area) {
    const { rows, columns, unshared } = DATA.explorer.entries;
    const [source, target] = this.forward ? [this.seed.area, area] : [area, this.seed.area];
    const { hemisphere } = (this.forward ? this.from : this.to).areas[source];
    const own = this.forward ? -1 : unshared.indexOf(target);
    const place = DATA.matrix.targetVoxels.length + rows[source] * unshared.length + own;
    const cell = [rows[source], columns[hemisphere][target]];
    return entryAt(this.choice, ...cell, own < 0 ? undefined : place);
  }

  // How far the seed is from the data, in a sentence or none.
  get distance() {
    if (!this.forward || this.blankShare === 1) return "";
    const [{ measured, distance }, cells] = [
      this.factors[0],
      [...new Set(this.parts.map((part) => part.cell))],
    ];
    const mean = sumOf(cells, (cell) => distance[cell]) / sumOf(cells, (cell) => measured[cell]);
    const amount = `${figure(mean)} ${DATA.explorer.distanceUnit}`;
    return Number.isFinite(mean)
      ? `On average it is ${amount} from an injection${this.whose}.`
      : "";
  }

  get whose() {
    return this.choice.name === null ? "" : " of this class";
  }

  // Sentences on what the seed lacks.
  get warnings() {
    const { forward, blankShare, whose } = this;
    const untried = this.share((part) => part.status === UNTRIED);
    const some = (share, words) => share > 0 && `${percent(share, 1)} of the seed ${words}.`;
    const restsOn = forward && this.isExact && this.entry(0).restsOn;
    const unknown = forward
      ? `No injection${whose} reaches it, so its projections are unknown.`
      : `No experiment${whose} has measured it, so its inputs are unknown.`;
    return [
      blankShare === 1 ? unknown : some(blankShare, "has no values, and the map leaves that out"),
      some(
        this.share(({ status }) => status >= FAR && status !== UNTRIED),
        "rests on no data",
      ),
      some(untried, "lies in a division where the class was never injected, and may have no cells"),
      some(this.borrowedShare, "is borrowed from other classes"),
      restsOn && `It rests on one experiment, ${restsOn}.`,
    ].filter(Boolean);
  }
}
