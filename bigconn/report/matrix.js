// The regional matrix as a heat map, with a window on it for each class on show.

const MATRIX_UNITS = {
  none: "signal",
  source: "signal per source voxel",
  target: "signal per target voxel",
  both: "signal per source voxel and target voxel",
};
const MARKS = {
  unmeasured: "not measured",
  sizeless: "measured, but no voxel to divide by",
  flagged: "the source rests on no data",
  borrowed: "borrowed from other classes",
};

class Matrix {
  constructor() {
    Object.assign(this, DATA.matrix, { cell: null });
    this.windows = ["matrix", "second-matrix"].map((id) => new MatrixWindow(byId(id)));
    this.searches = [
      new Search("matrix-from", (row) => this.select([row, this.cell?.[1] ?? 0])),
      new Search("matrix-to", (column) => this.select([this.cell?.[0] ?? 0, column])),
    ];
    this.searches[0].offer(this.rows, "right");
    this.searches[1].offer(this.columns, "ipsi");
    this.windows.forEach((own) => this.listen(own));
    byId("normalise").addEventListener("change", () => this.adopt(this.choices));
    addEventListener("resize", () => this.choices && this.layOut());
  }

  listen(own) {
    const on = (event, action) => own.canvas.addEventListener(event, action);
    const under = (event) => own.cellAt(event.offsetX, event.offsetY);
    on("click", (event) => under(event) && this.select(under(event)));
    on("pointermove", (event) => this.read(under(event) ?? this.cell));
    on("pointerleave", () => this.read(this.cell));
    on("keydown", (event) => {
      if (!(event.key in STEPS)) return;
      event.preventDefault();
      const [x, y] = STEPS[event.key];
      const [row, column] = this.cell ? [this.cell[0] + y, this.cell[1] + x] : [0, 0];
      if (this.rows[row] && this.columns[column]) this.select([row, column]);
    });
    own.scroller.addEventListener("scroll", () => {
      const { scrollLeft, scrollTop } = own.scroller;
      // The other window's echo of a scroll must not be sent back.
      if (`${[scrollLeft, scrollTop]}` === this.scrolled || own.figure.hidden) return;
      this.scrolled = `${[scrollLeft, scrollTop]}`;
      for (const other of this.windows)
        if (other !== own) other.scroller.scrollTo(scrollLeft, scrollTop);
      this.draw();
    });
  }

  get unit() {
    return MATRIX_UNITS[byId("normalise").value];
  }

  adopt(choices) {
    const by = byId("normalise").value;
    this.divided = (value, place) => {
      const source = this.rows[Math.floor(place / this.columns.length)].voxels;
      const target = this.targetVoxels[place] || NaN;
      return value / { none: 1, source, target, both: source * target }[by];
    };
    this.choices = choices;
    this.values = choices.map(({ table }) =>
      table.strength.subarray(0, this.targetVoxels.length).map(this.divided),
    );
    let [least, highest] = [Infinity, 0];
    for (const values of this.values) {
      for (const value of values) {
        if (value < least) least = value;
        if (value > highest) highest = value;
      }
    }
    this.ends = [Math.max(Math.min(least, highest / 10), highest / 10 ** DECADES), highest];
    this.windows.forEach(({ figure }, i) => {
      figure.hidden = !choices[i];
      figure.firstElementChild.textContent = choices[i]?.population
        ? capital(choices[i].population)
        : "";
    });
    this.showKey();
    this.layOut();
    this.select(this.cell);
  }

  markOf(i, place) {
    const { strength, rows, borrowed } = this.choices[i].table;
    if (Number.isNaN(strength[place])) return "unmeasured";
    if (Number.isNaN(this.values[i][place])) return "sizeless";
    if (rows[Math.floor(place / this.columns.length)].flagged) return "flagged";
    return borrowed?.[place] ? "borrowed" : null;
  }

  // The marks that are in use.
  showKey() {
    const used = new Set();
    this.values.forEach((values, i) =>
      values.forEach((_, place) => used.add(this.markOf(i, place))),
    );
    const items = Object.keys(MARKS)
      .filter((mark) => used.has(mark))
      .map((mark) => {
        const sample = element("canvas");
        const colour = ["flagged", "borrowed"].includes(mark) ? COLOURS[90] : null;
        drawCell(sharpContext(sample, 14, 14), 0, 0, 14, colour, mark);
        return element("li", sample, MARKS[mark]);
      });
    byId("matrix-key").replaceChildren(...items);
  }

  layOut() {
    this.choices.forEach((_, i) => this.windows[i].layOut());
    const [first, second] = this.windows.map(({ scroller }) => scroller);
    second.scrollTo(first.scrollLeft, first.scrollTop);
    drawLegend(byId("matrix-legend"), this.unit, logTicks(...this.ends));
    this.draw();
  }

  draw() {
    const [lowest, highest] = this.ends;
    this.choices.forEach((choice, i) => {
      const look = (row, column) => {
        const place = row * this.columns.length + column;
        const value = this.values[i][place];
        const shade = level(Math.log(value / lowest), Math.log(highest / lowest), "linear");
        return [Number.isNaN(value) ? null : COLOURS[shade], this.markOf(i, place)];
      };
      this.windows[i].draw(choice, look, this.cell);
    });
  }

  // A choice's entry, divided as the matrix is.
  entry(choice, [row, column]) {
    const entry = entryAt(choice, row, column);
    for (const name of ["total", "low", "high", "meanLow", "meanHigh"]) {
      entry[name] = this.divided(entry[name], row * this.columns.length + column);
    }
    return entry;
  }

  // One line on a cell.
  read(cell) {
    if (!cell) {
      byId("matrix-text").textContent =
        "Tap or click a cell for its support, interval and experiments.";
      return;
    }
    const place = cell[0] * this.columns.length + cell[1];
    const readings = this.choices.map((choice, i) => {
      const [{ total, support }, mark] = [this.entry(choice, cell), MARKS[this.markOf(i, place)]];
      const remarks = [support, mark].filter(Boolean).join("; ");
      const reading = Number.isNaN(total) ? mark : `${figure(total)} ${this.unit} (${remarks})`;
      return this.choices.length > 1 ? `${reading} for ${choice.label}` : reading;
    });
    const pair = `${rowName(this.rows[cell[0]])} → ${columnName(this.columns[cell[1]])}`;
    byId("matrix-text").textContent = `${pair}: ${readings.join("; ")}`;
  }

  select(cell) {
    this.cell = cell;
    this.searches.forEach((search, axis) => search.show(cell?.[axis]));
    let cards = [];
    if (cell) {
      this.choices.forEach((_, i) => this.windows[i].reveal(cell));
      const [row, column] = [this.rows[cell[0]], this.columns[cell[1]]];
      const ends = [
        { title: rowName(row), name: longName(row) },
        { title: columnName(column), name: longName(column) },
      ];
      const unit = `${this.measures[byId("normalise").value]}, in ${this.unit}`;
      cards = this.choices.map((choice) =>
        connectionCard(choice, ends, this.entry(choice, cell), unit),
      );
    }
    byId("matrix-connection").replaceChildren(...cards);
    this.read(cell);
    this.draw();
    address.update();
  }

  view() {
    const view = { normalise: byId("normalise").value };
    if (!this.cell) return view;
    const [row, column] = [this.rows[this.cell[0]], this.columns[this.cell[1]]];
    return {
      ...view,
      from: row.acronym,
      fromSide: row.hemisphere,
      to: column.acronym,
      toSide: column.side,
    };
  }

  follow(link) {
    link.setMenu("normalise", "normalisation");
    const known = link.misfits.length;
    const cell = [
      link.region(["fromSide", "from"], "source", this.rows),
      link.region(["toSide", "to"], "target", this.columns, "side"),
    ];
    this.cell = cell.includes(undefined) ? null : cell;
    const isHalf = !this.cell && cell.some((index) => index >= 0) && link.misfits.length === known;
    if (isHalf) link.misfits.push("cell with one end only");
    this.adopt(this.choices);
  }
}
