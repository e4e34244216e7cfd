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

const rowName = ({ acronym, hemisphere }) => `${acronym} ${hemisphere}`.trim();
const columnName = ({ acronym, side }) => `${acronym} ${side}`.trim();

// One cell. `mark` is a key of MARKS, or none.
function drawCell(context, x, y, size, colour, mark) {
  const line = (from, to) => {
    context.moveTo(x + from[0] * size, y + from[1] * size);
    context.lineTo(x + to[0] * size, y + to[1] * size);
  };
  context.fillStyle = colour ?? "#e1e5eb";
  context.fillRect(x, y, size - 0.5, size - 0.5);
  if (!mark) return;
  context.beginPath();
  if (mark === "flagged") line([0, 1], [1, 0]);
  else if (mark === "borrowed") context.arc(x + size / 2, y + size / 2, 1, 0, 2 * Math.PI);
  else if (mark === "sizeless") line([0.3, 0.5], [0.7, 0.5]);
  else for (const end of [0.3, 0.7]) line([end, 0.3], [1 - end, 0.7]);
  Object.assign(context, { strokeStyle: colour ? "white" : `rgb(${GREY})`, lineWidth: 1 }).stroke();
}

// A canvas that stays put while the matrix scrolls under it, and so keeps its labels in view.
class MatrixWindow {
  constructor(canvas) {
    const [figure, scroller] = [canvas.closest("figure"), canvas.closest(".window")];
    Object.assign(this, { canvas, figure, scroller, ...DATA.matrix });
  }

  layOut() {
    const { rows, columns, scroller, canvas } = this;
    [this.left, this.top] = scroller.clientWidth < 480 ? [96, 84] : [130, 104];
    const least = matchMedia("(pointer: coarse)").matches ? 20 : 13;
    const fitting = Math.floor(
      (scroller.clientWidth - this.left) / Math.max(columns.length, rows.length),
    );
    this.size = Math.max(least, Math.min(52, fitting));
    const whole = [this.left + this.size * columns.length, this.top + this.size * rows.length];
    const resize = ({ style }, [width, height]) =>
      Object.assign(style, { width: `${width}px`, height: `${height}px` });
    resize(canvas.parentNode, whole);
    this.extent = [
      Math.min(whole[0], scroller.clientWidth),
      Math.min(whole[1], scroller.clientHeight),
    ];
    resize(canvas, this.extent);
  }

  // A cell's corner on the canvas.
  cornerOf(row, column) {
    const { left, top, size, scroller } = this;
    return [left + column * size - scroller.scrollLeft, top + row * size - scroller.scrollTop];
  }

  // The row and the column under a place on the canvas, or null.
  cellAt(x, y) {
    const [left, top] = this.cornerOf(0, 0);
    const [row, column] = [y - top, x - left].map((offset) => Math.floor(offset / this.size));
    return x >= this.left && y >= this.top && this.rows[row] && this.columns[column]
      ? [row, column]
      : null;
  }

  // Bring a cell to the middle, unless it is in view.
  reveal([row, column]) {
    const offsets = this.cornerOf(row, column).map((start, axis) => {
      const [least, most] = [axis ? this.top : this.left, this.extent[axis] - this.size];
      return start >= least && start <= most ? 0 : start - (least + most) / 2;
    });
    this.scroller.scrollBy(...offsets);
  }

  // `look` gives a cell's colour and mark, and `chosen` is a cell or null.
  draw(choice, look, chosen) {
    const { left, top, size, extent, scroller } = this;
    const context = sharpContext(this.canvas, ...extent);
    const inView = (all, offset, room) =>
      [...all.keys()].slice(
        Math.max(0, Math.floor(offset / size)),
        Math.ceil((offset + room) / size),
      );
    const rows = inView(this.rows, scroller.scrollTop, extent[1] - top);
    const columns = inView(this.columns, scroller.scrollLeft, extent[0] - left);
    for (const row of rows) {
      for (const column of columns)
        drawCell(context, ...this.cornerOf(row, column), size, ...look(row, column));
    }
    if (chosen) {
      Object.assign(context, { strokeStyle: CYAN, lineWidth: 2.5 });
      context.strokeRect(...this.cornerOf(...chosen), size, size);
    }
    const font = (isChosen) =>
      `${isChosen ? 700 : 400} ${size > 20 ? 13 : 11}px system-ui, sans-serif`;
    context.clearRect(0, 0, left, extent[1]);
    context.textAlign = "right";
    for (const row of rows) {
      const { flagged, status } = choice.table.rows[row];
      context.fillStyle = flagged ? "#9a3412" : status === "borrowed" ? "#2b6cb0" : INK;
      context.font = font(row === chosen?.[0]);
      context.fillText(
        rowName(this.rows[row]),
        left - 6,
        this.cornerOf(row, 0)[1] + size / 2,
        left - 8,
      );
    }
    context.clearRect(0, 0, extent[0], top);
    Object.assign(context, { textAlign: "left", fillStyle: INK });
    for (const column of columns) {
      context.font = font(column === chosen?.[1]);
      this.drawHeading(context, column);
    }
  }

  drawHeading(context, column) {
    const x = this.cornerOf(0, column)[0];
    if (column && this.columns[column - 1].side !== this.columns[column].side && x >= this.left) {
      context.fillRect(x - 1, 0, 1.5, this.extent[1]);
    }
    context.save();
    context.translate(x + this.size / 2, this.top - 6);
    context.rotate(-Math.PI / 2);
    context.fillText(columnName(this.columns[column]), 0, 0, this.top - 8);
    context.restore();
  }
}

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
    this.values = choices.map(({ table }) => table.strength.map(this.divided));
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
