// Three linked slices through the map of a seed. A seed is {area} or {point}, on the side `from`.

const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

class Explorer {
  constructor(data, source, target, totals, ...tissues) {
    Object.assign(this, { data, source, target, totals });
    this.local = data.local && new LocalTerm(data.local, [source, target], tissues);
    this.slices = Object.keys(PLANES).map((name) => new Slice(name));
    const on = (id, event, action) => byId(id).addEventListener(event, action);
    on("direction", "change", () => this.turn());
    on("region", "change", () => this.sow({ area: Number(byId("region").value) }));
    on("mode", "change", () => this.lookAtSeed());
    on("scale", "change", () => this.draw());
    on("save", "click", () => this.savePicture());
    on("save-table", "click", () => download(new Blob([rankingAsCsv(this.rows)]), "regions.csv"));
    this.slices.forEach((slice) => this.listen(slice));
    addEventListener("resize", () => this.draw());
    addEventListener("hashchange", () => this.follow(location.hash));
    byId("mode").value = "look"; // a browser may restore the menus on reload
    if (!this.follow(location.hash)) {
      this.face("source");
      const { area, cell } = data.first;
      this.sow(cell === undefined ? { area } : { point: source.point(source.home[cell]) });
    }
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
  sow(seed) {
    const { from, to } = this;
    const own = seed.point && from.grid[from.index(seed.point)];
    if (from.whole && seed.point) seed = { area: Math.max(own, 0) };
    this.seed = seed;
    this.inSeed = (cell) => (seed.point ? cell === own : from.area[cell] === seed.area);
    const cells = [];
    for (let cell = 0; cell < from.counts.length; cell++) if (this.inSeed(cell)) cells.push(cell);
    const weight = (cell) => (seed.point ? 1 : from.counts[cell]);
    this.values = to.spread(from.gather(cells, weight));
    this.local?.add(from, cells, weight, to, this.values);

    const sum = (term) => cells.reduce((total, cell) => total + term(cell), 0);
    const [forward, voxels] = [from === this.source, sum((cell) => from.counts[cell])];
    const unmeasured = forward && sum((cell) => from.flagged[cell]) >= voxels / 2;
    this.flaggedVoxels = (cell) => (forward ? unmeasured * to.counts[cell] : to.flagged[cell]);
    // Where no injection reaches, the fit has zeros that stand for no value.
    const informed = forward ? voxels - sum((cell) => from.blank[cell]) : voxels;
    const blankVoxels = (cell) => (forward ? !informed * to.counts[cell] : to.blank[cell]);
    to.counts.forEach((count, cell) => blankVoxels(cell) === count && (this.values[cell] = NaN));
    this.peak = to.peak(this.values);
    const ipsi = from.areas[from.area[cells[0]]]?.hemisphere || "";
    const total = (target, source) => this.totals[target * this.source.areas.length + source];
    const exact = (area) => (forward ? total(area, seed.area) : total(seed.area, area));
    const known = this.totals && !seed.point;
    this.rows = rankAreas(to, this.values, known && exact, this.flaggedVoxels, blankVoxels, ipsi);
    showRanking(this.rows, (cell) => this.visit(cell));

    let text = forward ? "Anterograde from " : "Retrograde to ";
    const mean = voxels > 1 ? `the mean of ${voxels} voxels at ` : "";
    if (seed.point) text += mean + from.describe(seed.point);
    else if (from.areas[seed.area].sizeless) text += from.areaName(seed.area);
    else text += `${from.areaName(seed.area)}, ${voxels.toLocaleString("en")} voxels`;
    if (!informed) {
      text += ". No injection reaches it, so its projections are unknown";
    } else if (forward) {
      const distance = figure(sum((cell) => from.distance[cell]) / informed);
      text += `. On average it is ${distance} ${this.data.distanceUnit} from an injection`;
    }
    const caution = unmeasured && informed ? " Its map rests on no data." : "";
    byId("seed-text").textContent = `${text}.${caution}`;
    byId("seed-text").classList.toggle("flagged", unmeasured);
    byId("region").value = seed.point ? "" : seed.area;
    this.lookAtSeed();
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
    byId("link").href = `#${new URLSearchParams({ direction, ...seed, ...view })}`;
  }

  // Show what a link names, and say whether it named a seed of this fit.
  follow(hash) {
    const asked = Object.fromEntries(new URLSearchParams(hash.slice(1)));
    if (!["source", "target"].includes(asked.direction)) return false;
    const side = this[asked.direction];
    const area = side.areas.findIndex(
      (each) => each.acronym === asked.region && each.hemisphere === asked.hemisphere,
    );
    if (area < 0 && !asked.seed) return false;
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
  const sides = [data.source, data.target].map((side) => Side.load(side, data.rank));
  const totals = data.totals && unpack(data.totals);
  const tissues = data.local?.tissues.map(unpack) || [];
  window.explorer = new Explorer(data, ...(await Promise.all([...sides, totals, ...tissues])));
}

if (DATA.explorer) startExplorer(DATA.explorer);
