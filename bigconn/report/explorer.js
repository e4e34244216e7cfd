// Three linked slices through the map of a seed, for one class or for two on one colour scale.
// The seed is {area} or {point}, on the side `from`. Its `partner` is an area on the side `to`.

class Explorer {
  constructor(data, source, target, ...tissues) {
    Object.assign(this, { data, source, target });
    this.local = data.local && new LocalTerm(data.local.steps, [source, target], tissues);
    this.panels = ["", "-beside"].map((end) =>
      Object.keys(PLANES).map((name) => new Slice(name, name + end)),
    );
    this.slices = this.panels[0];
    this.seeds = new Search("region", (area) => this.choose({ area }));
    this.partners = new Search("partner", (area) => this.visit(area));
    const on = (id, event, action) => byId(id).addEventListener(event, action);
    on("direction", "change", () => this.turn());
    on("mode", "change", () => this.lookAtSeed());
    on("scale", "change", () => this.draw());
    on("save", "click", () => savePicture(this.maps, this.panels, byId("legend")));
    on("save-table", "click", () => saveTable(this.maps, this.unit));
    for (const slice of this.panels.flat()) this.listen(slice);
    for (const { slider, depth } of this.slices) {
      slider.addEventListener("input", () => {
        this.cursor = Object.assign([...this.cursor], { [depth]: Number(slider.value) });
        this.draw();
      });
    }
    addEventListener("resize", () => this.maps && this.draw());
  }

  // Take other classes, with the same seed and slices.
  adopt(choices) {
    this.choices = choices;
    for (const { canvas } of this.panels[1]) canvas.hidden = choices.length < 2;
    byId("rank-note").textContent = [...new Set(choices.map(({ drawn }) => drawn.note))].join(" ");
    if (!this.seed) return;
    this.sow(this.seed);
    this.draw();
  }

  listen(slice) {
    const on = (event, action) => slice.canvas.addEventListener(event, action);
    const point = (event) => this.move(slice.pointAt(event.offsetX, event.offsetY), slice.depth);
    // A finger that drags scrolls the page, and one that taps clicks. A mouse's drag stays with the
    // slice in which it began.
    on("click", point);
    on("pointerdown", ({ pointerType, pointerId, button }) => {
      if (pointerType !== "touch" && button === 0) slice.canvas.setPointerCapture(pointerId);
    });
    on("pointermove", (event) => {
      const isDragged = slice.canvas.hasPointerCapture(event.pointerId);
      if (isDragged && event.pointerType !== "touch") point(event);
    });
    on("keydown", (event) => {
      if (!(event.key in STEPS)) return;
      event.preventDefault();
      const [x, y] = STEPS[event.key];
      const [column, row] = [this.cursor[slice.across] + x, this.cursor[slice.down] + y];
      this.move(slice.pointAt(...slice.onCanvas(column + 0.5, row + 0.5)), slice.depth);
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

  get values() {
    return this.maps[0].values;
  }

  get unit() {
    return this.data.units[this.forward ? "source" : "target"];
  }

  face(direction) {
    byId("direction").value = direction;
    this.forward = direction === "source";
    [this.from, this.to] = this.forward ? [this.source, this.target] : [this.target, this.source];
    this.partner = undefined;
    this.seeds.offer(this.from.areas, "right", (area) => !this.from.areas[area].empty);
    byId("save-table").hidden = !this.to.areas.length;
  }

  // The most injected of the sources, or the targets' nearest to that.
  firstSeed() {
    const { area, cell } = this.data.first;
    const { source, target } = this;
    const seed = cell === undefined ? { area } : { point: source.point(source.home[cell]) };
    if (this.forward) return seed;
    const point = seed.point ?? source.point(source.areas[area].home);
    const near = target.nearest(this.data.shared ? point : [0, 0, 0]);
    return this.counterpart(seed) ?? (near ? { point: near } : { area: 0 });
  }

  // A seed of the side `to` as one of the side `from`: the same place, the same region, or the same
  // region in the other hemisphere. Null if there is none.
  counterpart(seed) {
    const { from, to } = this;
    const isHere = seed.point && this.data.shared && from.cellAt(seed.point) >= 0;
    if (isHere) return seed;
    const { id, hemisphere } = to.areaOf(seed) ?? {};
    const isSame = (area) => from.areas[area].id === id && !from.areas[area].empty;
    const areas = [...from.areas.keys()].filter(isSame);
    const area = areas.find((each) => from.areas[each].hemisphere === hemisphere) ?? areas[0];
    return area === undefined ? null : { area };
  }

  // Change direction, and say so if the seed cannot stay. Turning back then restores it.
  turn() {
    const [{ seed, replaced }, name] = [this, this.maps[0].seedName];
    this.face(byId("direction").value);
    this.choose(replaced ?? this.counterpart(seed) ?? this.firstSeed());
    const now = this.maps[0].seedName;
    if (replaced || now === name) return;
    this.replaced = seed;
    this.notify(
      `This fit has no ${name} among its ${byId("direction").value}s, so the seed became ${now}.`,
    );
  }

  notify(text) {
    Object.assign(byId("turned"), { textContent: text, hidden: !text });
  }

  choose(seed) {
    this.replaced = null;
    this.notify("");
    this.sow(seed);
    this.lookAtSeed();
  }

  // Move the cross, and perhaps the seed. Neither leaves its slice across the axis `depth`.
  move(point, depth) {
    if (this.sowing) {
      point = this.from.nearest(point, depth);
      if (!point) return;
      this.replaced = null;
      this.sow({ point });
    }
    this.cursor = point;
    this.draw();
  }

  // Take a new seed, and work out its maps and its table.
  sow(seed) {
    this.seed = this.from.whole && seed.point ? { area: this.from.cellAt(seed.point) } : seed;
    this.maps = this.choices.map((choice) => new Projection(this, choice));
    const lines = this.maps.flatMap((map) => [
      element("p", `${map.title} ${map.distance}`.trim()),
      ...(map.warnings.length ? [element("p.warning", map.warnings.join(" "))] : []),
    ]);
    byId("seed-text").replaceChildren(...lines);
    this.seeds.show(this.seed.area, this.maps[0].seedName);
    this.partners.offer(this.to.areas, this.from.areaOf(this.seed)?.hemisphere);
    for (const map of this.maps) map.rows = sumAreas(map);
    showRanking(this.maps, (area) => this.visit(area));
    const instead = this.data.entries
      ? ["For intervals and support, pick a region as the seed."]
      : [];
    const notes = this.maps[0].isExact ? this.choices.flatMap(({ table }) => table.notes) : instead;
    byId("table-notes").textContent = [...new Set(notes)].join(" ");
    this.showConnection();
  }

  showConnection() {
    const { from, seed, partner, forward } = this;
    this.partners.show(partner);
    const cards = (partner === undefined ? [] : this.maps).map((map) => {
      const row = map.rows[partner];
      const ends = [
        { title: map.seedName, name: seed.point ? "" : longName(from.areas[seed.area]) },
        { title: areaName(row), name: longName(row) },
      ];
      return connectionCard(map.choice, forward ? ends : ends.reverse(), row, "total signal");
    });
    byId("connection").replaceChildren(...cards);
  }

  // Put the slices through the seed, or else through the peak if they would miss the map.
  lookAtSeed() {
    const [{ to, seedPoint }, { peak }] = [this, this.maps[0]];
    const drawn = this.seed.point || this.from.areas[this.seed.area].home >= 0;
    const onMap = this.data.shared && drawn && to.cellAt(seedPoint) >= 0;
    if (this.sowing || onMap) this.cursor = seedPoint;
    else if (peak >= 0) this.cursor = to.point(to.home[peak]);
    else this.cursor = this.data.shared ? seedPoint : to.point(to.home[0]);
    this.draw();
  }

  // Show the connection with an area, and put the slices through its peak.
  visit(area) {
    this.partner = area;
    this.showConnection();
    const home = this.to.home[this.maps[0].rows[area].peak];
    if (home >= 0) {
      byId("mode").value = "look";
      this.cursor = this.to.point(home);
    }
    this.draw();
    byId("connection").scrollIntoView({ block: "nearest" });
  }

  scene({ values, counts, inSeed, choice, caveat }, highest) {
    const { from, to, space, cursor } = this;
    const [scale, shared] = [byId("scale").value, this.data.shared];
    return {
      space,
      cursor,
      map: shared || space === to ? to : null,
      seeds: shared || space === from ? from : null,
      shade: (cell) =>
        Number.isNaN(values[cell]) ? GREY : DATA.palette[level(values[cell], highest, scale)],
      flagged: (cell) => counts.flagged[cell] >= to.counts[cell] / 2,
      inSeed,
      label: choice.label,
      caveat,
    };
  }

  draw() {
    const { maps, space, cursor, to } = this;
    const highest = Math.max(...maps.map(({ values, peak }) => values[peak] ?? 0));
    maps.forEach((map, i) => {
      const scene = this.scene(map, highest);
      for (const slice of this.panels[i]) slice.draw(scene);
    });
    drawLegend(byId("legend"), this.unit, ticksOf(byId("scale").value, highest));
    const cell = this.data.shared || space === to ? to.cellAt(cursor) : -1;
    const readings = maps.map(({ values, choice }) => {
      const value = Math.max(values[cell], 0);
      const reading = value >= 0 ? `${figure(value)} signal per voxel` : "no value";
      return maps.length > 1 ? `${reading} for ${choice.label}` : reading;
    });
    byId("map-text").textContent =
      `${capital(readings.join(" and "))} at the cross, ${space.describe(cursor)}.`;
    address.update();
  }

  view() {
    const [area, partner] = [this.from.areas[this.seed.area], this.to.areas[this.partner]];
    return {
      direction: byId("direction").value,
      ...(area
        ? { region: area.acronym, hemisphere: area.hemisphere }
        : { seed: this.from.places(this.seed.point) }),
      ...(partner && { with: partner.acronym, withSide: partner.hemisphere }),
      at: this.space.places(this.cursor),
      mode: byId("mode").value,
      scale: byId("scale").value,
    };
  }

  follow(link) {
    link.setMenu("direction", "direction");
    link.setMenu("mode", "mode");
    link.setMenu("scale", "colour scale");
    this.face(byId("direction").value);
    const { from, to, space } = this;
    const [own, other] = this.forward ? ["source", "target"] : ["target", "source"];
    const pointOf = (side, text) => side.pointAt(text.split(",").map(parseFloat));
    const seeds = from.areas.map((each) => (each.empty ? {} : each));
    const area = link.region(["hemisphere", "region"], own, seeds);
    const point = link.take(["seed"], `${own} voxel at`, (text) => {
      const found = pointOf(from, text);
      return found && from.cellAt(found) >= 0 ? found : null;
    });
    this.partner = link.region(["withSide", "with"], other, to.areas);
    this.choose(area !== undefined ? { area } : point ? { point } : this.firstSeed());
    this.cursor = link.take(["at"], "place", (text) => pointOf(space, text)) ?? this.cursor;
    this.draw();
  }
}

async function loadExplorer(data) {
  const sides = [data.source, data.target].map(ExplorerSide.load);
  const tissues = data.local?.tissues.map(unpack) || [];
  return new Explorer(data, ...(await Promise.all([...sides, ...tissues])));
}
