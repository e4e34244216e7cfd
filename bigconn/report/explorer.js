// Three linked slices through the map of a seed. A seed is {area} or {point}, on the side `from`.

const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

class Explorer {
  constructor(data, source, target, ...tissues) {
    Object.assign(this, { data, source, target });
    this.local = data.local && new LocalTerm(data.local.steps, [source, target], tissues);
    this.slices = Object.keys(PLANES).map((name) => new Slice(name));
    const on = (id, event, action) => byId(id).addEventListener(event, action);
    on("direction", "change", () => this.turn());
    on("region", "change", () => this.sow({ area: Number(byId("region").value) }));
    on("mode", "change", () => this.lookAtSeed());
    on("scale", "change", () => this.draw());
    on("save", "click", () => this.savePicture());
    on("save-table", "click", () => {
      download(new Blob([rankingAsCsv(this.rows, this.choice.population)]), "regions.csv");
    });
    this.slices.forEach((slice) => this.listen(slice));
  }

  async open() {
    byId("mode").value = "look"; // a browser may restore the menus on reload
    if (!(await this.follow(location.hash))) {
      await picker.choose(0);
      this.face("source");
      const { area, cell } = this.data.first;
      this.sow(cell === undefined ? { area } : { point: this.source.point(this.source.home[cell]) });
    }
    addEventListener("resize", () => this.draw());
    addEventListener("hashchange", () => this.follow(location.hash));
  }

  // Take another class's factors, with the same seed and slices.
  adopt(choice) {
    const { source, target, gains, mask, widths, heights, note } = (this.choice = choice).drawn;
    Object.assign(this.source, source);
    Object.assign(this.target, target);
    if (this.local) Object.assign(this.local, { widths, heights });
    Object.assign(this, { gains, mask });
    byId("rank-note").textContent = note;
    if (this.seed) this.sow(this.seed, true);
  }

  listen(slice) {
    const point = (event) => this.move(slice.pointAt(event.offsetX, event.offsetY));
    // A finger that drags scrolls the page, and one that taps clicks.
    slice.canvas.addEventListener("click", point);
    slice.canvas.addEventListener("pointermove", (event) => {
      if (event.buttons & 1 && event.pointerType !== "touch") point(event);
    });
    slice.canvas.addEventListener("keydown", (event) => {
      if (!(event.key in STEPS)) return;
      event.preventDefault();
      const [x, y] = STEPS[event.key];
      const [column, row] = [this.cursor[slice.across] + x, this.cursor[slice.down] + y];
      this.move(slice.pointAt(...slice.onCanvas(column + 0.5, row + 0.5)));
    });
    slice.slider.addEventListener("input", () => {
      this.cursor = [...this.cursor];
      this.cursor[slice.depth] = Number(slice.slider.value);
      this.draw();
    });
  }

  get sowing() {
    return byId("mode").value === "seed";
  }

  // The side whose grid is on show. Sides that share no grid are shown one at a time.
  get space() {
    return this.sowing ? this.from : this.to;
  }

  get seedPoint() {
    const home = this.from.areas[this.seed.area]?.home;
    return this.seed.point || this.from.point(home < 0 ? this.source.home[0] : home);
  }

  face(direction) {
    byId("direction").value = direction;
    [this.from, this.to] = [this[direction], direction === "source" ? this.target : this.source];
    const options = this.from.areas.map(({ acronym, name, hemisphere }, area) => {
      const side = hemisphere && ` (${hemisphere})`;
      return new Option(acronym + side + (name === acronym ? "" : `: ${name}`), area);
    });
    const point = Object.assign(new Option("one place", ""), { disabled: true });
    byId("region").replaceChildren(point, ...options.sort((a, b) => a.text.localeCompare(b.text)));
    byId("region").parentNode.hidden = !options.length;
    byId("save-table").hidden = !this.to.areas.length;
  }

  // Change direction, with the same region or place as the seed where the other side has it.
  turn() {
    const [name, point] = [this.from.areaName(this.seed.area), this.seedPoint];
    this.face(byId("direction").value);
    const area = name ? this.from.areas.findIndex((_, i) => this.from.areaName(i) === name) : -1;
    const near = this.from.nearest(this.data.shared ? point : [0, 0, 0]);
    this.sow(area >= 0 ? { area } : { point: near });
  }

  move(point) {
    if (this.sowing) return this.sow({ point: this.from.nearest(point) });
    this.cursor = point;
    this.draw();
  }

  // Take a new seed, and work out its map and its table.
  sow(seed, staying = false) {
    const { from, to } = this;
    const own = seed.point && from.grid[from.index(seed.point)];
    if (from.whole && seed.point) seed = { area: Math.max(own, 0) };
    this.seed = seed;
    this.inSeed = (cell) => (seed.point ? cell === own : from.area[cell] === seed.area);
    const cells = [];
    for (let cell = 0; cell < from.counts.length; cell++) if (this.inSeed(cell)) cells.push(cell);
    const weight = (cell) => (from.blank?.[cell] === from.counts[cell] ? 0 : seed.point ? 1 : from.counts[cell]);
    this.values = to.spread(from.gather(cells, weight));
    if (this.gains) this.amplify(from.area[cells[0]]);
    this.local?.add(from, cells, weight, to, this.values);

    const sum = (term) => cells.reduce((total, cell) => total + term(cell), 0);
    const [forward, voxels] = [from === this.source, sum((cell) => from.counts[cell])];
    const unmeasured = forward && sum((cell) => from.flagged[cell]) >= voxels / 2;
    // What no experiment has measured has no value, whatever the factors give there.
    const informed = forward ? voxels - sum((cell) => from.blank[cell]) : voxels;
    const isLacking = this.lacking(cells, weight);
    const blankVoxels = (cell) => (isLacking(cell) ? to.counts[cell] : (to.blank?.[cell] ?? 0));
    this.flaggedVoxels = (cell) =>
      Math.max(blankVoxels(cell), forward ? unmeasured * to.counts[cell] : to.flagged[cell]);
    to.counts.forEach((count, cell) => blankVoxels(cell) === count && (this.values[cell] = NaN));
    this.peak = to.peak(this.values);
    const lacking = (cell) => Math.min(from.flagged[cell] + from.borrowed[cell], from.counts[cell]);
    const borrowed = forward && !unmeasured && sum(lacking) >= voxels / 2;
    const borrowedVoxels = (cell) => (forward ? borrowed * to.counts[cell] : to.borrowed[cell]);
    const counts = { flagged: this.flaggedVoxels, blank: blankVoxels, borrowed: borrowedVoxels };
    this.tabulate(from.areas[from.area[cells[0]]]?.hemisphere || "", counts);

    let text = forward ? "Anterograde from " : "Retrograde to ";
    const mean = voxels > 1 ? `the mean of ${voxels} voxels at ` : "";
    if (seed.point) text += mean + from.describe(seed.point);
    else if (from.areas[seed.area].sizeless) text += from.areaName(seed.area);
    else text += `${from.areaName(seed.area)}, ${voxels.toLocaleString("en")} voxels`;
    if (this.choice.population) text += `, ${this.choice.population}`;
    const remarks = forward ? this.remarks(sum, informed, unmeasured, borrowed) : [];
    byId("seed-text").textContent = [`${text}.`, ...remarks].join(" ");
    byId("seed-text").classList.toggle("flagged", unmeasured);
    byId("seed-text").classList.toggle("borrowed", borrowed);
    byId("region").value = seed.point ? "" : seed.area;
    if (staying) this.draw();
    else this.lookAtSeed();
  }

  // Whether half of a seed has not measured a cell on the other side.
  lacking(cells, weight) {
    const { unmeasured, source, target } = this.mask;
    const [own, other] = this.from === this.source ? [source, target] : [target, source];
    const isGap = (a, b) => (own === source ? unmeasured[b][a] : unmeasured[a][b]);
    const amounts = [];
    for (const cell of cells) amounts[own[cell]] = (amounts[own[cell]] || 0) + weight(cell);
    const found = [];
    const balance = (group) => amounts.reduce((sum, x, a) => sum + (isGap(a, group) ? x : -x), 0);
    return (cell) => (found[other[cell]] ??= balance(other[cell]) >= 0);
  }

  // A class that is drawn with the common U has a gain for each pair of areas.
  amplify(own) {
    const { to, gains, values } = this;
    const width = this.target.areas.length;
    const [start, step] = to === this.target ? [own * width, 1] : [own, width];
    to.area.forEach((area, cell) => (values[cell] *= gains[start + area * step]));
  }

  tabulate(ipsi, counts) {
    const { seed, to, choice } = this;
    const exact = this.data.entries && !seed.point;
    const forward = to === this.target;
    const entry = (area) => (forward ? this.entry(seed.area, area) : this.entry(area, seed.area));
    this.rows = rankAreas(to, this.values, exact && entry, counts, ipsi);
    for (const row of this.rows) {
      if (choice.name === null) delete row.borrowed;
      if (forward) delete row.restsOn;
    }
    showRanking(this.rows, (cell) => this.visit(cell));
    const instead = choice.table?.low ? ["For intervals and support, pick a region as the seed."] : [];
    byId("table-notes").textContent = (exact ? choice.table.notes : instead).join(" ");
  }

  // What the regional matrix has for a source area and a target area.
  entry(source, target) {
    const [{ rows, columns, width }, table] = [this.data.entries, this.choice.table];
    const column = columns[this.source.areas[source].hemisphere][target];
    const at = (name) => table[name] && (column < 0 ? NaN : table[name][rows[source] * width + column]);
    const names = ["low", "high", "meanLow", "meanHigh", "local"];
    return {
      ...Object.fromEntries(names.map((name) => [name, at(name)])),
      total: at("strength"),
      support: SUPPORTS[at("support")] ?? "unmeasured",
      restsOn: table.rows[rows[source]].restsOn,
    };
  }

  // Sentences on the data behind a seed in the source. `sum` adds a term over its cells.
  remarks(sum, informed, unmeasured, borrowed) {
    const { source, seed, choice, data } = this;
    const whose = choice.name === null ? "" : " of this class";
    if (!informed) return [`No injection${whose} reaches it, so its projections are unknown.`];
    const measured = sum((cell) => source.measured[cell]);
    const distance = `${figure(sum((cell) => source.distance[cell]) / measured)} ${data.distanceUnit}`;
    const untried = unmeasured && sum((cell) => source.untried[cell]) >= informed / 2;
    const lent = sum((cell) => source.borrowed[cell]) / sum((cell) => source.counts[cell]);
    const restsOn = data.entries && !seed.point && this.entry(seed.area, 0).restsOn;
    return [
      measured && `On average it is ${distance} from an injection${whose}.`,
      untried && "The class was never injected in this division, and may have no cells there.",
      unmeasured && !untried && "Its map rests on no data.",
      borrowed && "Its map is borrowed from other classes.",
      !borrowed && lent >= 0.005 && `${percent(lent)} of it is borrowed from other classes.`,
      restsOn && `It rests on one experiment, ${restsOn}.`,
    ].filter(Boolean);
  }

  // Put the slices through the seed, or else through the peak if they would miss the map.
  lookAtSeed() {
    const { to, seedPoint } = this;
    const drawn = this.seed.point || this.from.areas[this.seed.area].home >= 0;
    const onMap = this.data.shared && drawn && to.grid[to.index(seedPoint)] >= 0;
    this.cursor = this.sowing || onMap || this.peak < 0 ? seedPoint : to.point(to.home[this.peak]);
    this.draw();
  }

  visit(cell) {
    byId("mode").value = "look";
    this.move(this.to.point(this.to.home[cell]));
    byId("seed-text").scrollIntoView({ block: "nearest" });
  }

  scene() {
    const { from, to, space, cursor, values, inSeed } = this;
    const [highest, scale, shared] = [values[this.peak], byId("scale").value, this.data.shared];
    return {
      space,
      cursor,
      map: shared || space === to ? to : null,
      seeds: shared || space === from ? from : null,
      shade: (cell) =>
        Number.isNaN(values[cell]) ? GREY : DATA.palette[level(values[cell], highest, scale)],
      flagged: (cell) => this.flaggedVoxels(cell) >= to.counts[cell] / 2,
      inSeed,
    };
  }

  draw() {
    const [scene, direction, scale] = [this.scene(), byId("direction").value, byId("scale").value];
    this.slices.forEach((slice) => slice.draw(scene));
    drawLegend(Math.max(this.values[this.peak], 0), scale, this.data.units[direction]);
    const cell = scene.map ? this.to.grid[this.to.index(this.cursor)] : -1;
    const known = cell >= 0 && !Number.isNaN(this.values[cell]);
    const value = !known ? "No value" : figure(Math.max(this.values[cell], 0));
    byId("map-text").textContent = `${value} at the cross, ${this.space.describe(this.cursor)}.`;

    const area = this.from.areas[this.seed.area];
    const seed = area
      ? { region: area.acronym, hemisphere: area.hemisphere }
      : { seed: this.from.places(this.seed.point) };
    const view = { at: this.space.places(this.cursor), mode: byId("mode").value, scale };
    if (this.choice.name !== null) view.class = this.choice.name;
    byId("link").href = `#${new URLSearchParams({ direction, ...seed, ...view })}`;
  }

  // Show what a link names, and say whether it named a seed of this fit.
  async follow(hash) {
    const asked = Object.fromEntries(new URLSearchParams(hash.slice(1)));
    if (!["source", "target"].includes(asked.direction)) return false;
    const side = this[asked.direction];
    const area = side.areas.findIndex(
      (each) => each.acronym === asked.region && each.hemisphere === asked.hemisphere,
    );
    if (area < 0 && !asked.seed) return false;
    const choice = DATA.choices.findIndex((each) => each.name === asked.class);
    await picker.choose(Math.max(choice, 0));
    const places = (text) => text.split(",").map(Number);
    this.face(asked.direction);
    byId("mode").value = asked.mode === "seed" ? "seed" : "look";
    byId("scale").value = Object.hasOwn(SCALES, asked.scale) ? asked.scale : "sqrt";
    this.sow(area >= 0 ? { area } : { point: side.nearest(side.pointAt(places(asked.seed))) });
    if (asked.at) this.cursor = this.space.pointAt(places(asked.at));
    this.draw();
    return true;
  }

  savePicture() {
    const shown = this.slices.filter((slice) => !slice.canvas.parentNode.hidden);
    const width = shown.reduce((sum, slice) => sum + slice.width + 10, 10);
    const height = Math.max(...shown.map((slice) => slice.height)) + 124;
    const [canvas, legend] = [element("canvas"), byId("legend")];
    const context = sharpContext(canvas, width, height);
    Object.assign(context, { fillStyle: "white" }).fillRect(0, 0, width, height);
    Object.assign(context, { fillStyle: "#1c2430", font: "14px system-ui, sans-serif" });
    context.fillText(byId("seed-text").textContent, width / 2, 16, width - 20);
    let left = 10;
    for (const slice of shown) {
      context.fillText(slice.title, left + slice.width / 2, 44);
      context.drawImage(slice.canvas, left, 56, slice.width, slice.height);
      left += slice.width + 10;
    }
    const bar = legend.clientWidth;
    context.drawImage(legend, (width - bar) / 2, height - 58, bar, 50);
    canvas.toBlob((blob) => download(blob, "slices.png"));
  }
}

async function startExplorer(data) {
  const sides = [data.source, data.target].map(ExplorerSide.load);
  const tissues = data.local?.tissues.map(unpack) || [];
  window.explorer = new Explorer(data, ...(await Promise.all([...sides, ...tissues])));
  picker.listeners.push((choice) => explorer.adopt(choice));
}
