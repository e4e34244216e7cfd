// A window on the regional matrix: its cells, their marks and its labels.

const rowName = ({ acronym, hemisphere }) => `${acronym} ${hemisphere}`.trim();
const columnName = ({ acronym, side }) => `${acronym} ${side}`.trim();

// One cell. `mark` is a key of the matrix's MARKS, or none.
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
    const passed = [scroller.scrollLeft, scroller.scrollTop].map((offset) => offset / this.size);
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
    const [x, y] = passed.map((cells) => Math.round(cells * this.size) || 0);
    if (x !== Math.round(scroller.scrollLeft) || y !== Math.round(scroller.scrollTop)) {
      scroller.scrollTo(x, y); // the same cells stay in view
    }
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
