// The source or the target: a grid whose points name cells, and a `Factor` with a row for each.
// The grid's axes run backward, downward and to the right. Where the cells are `whole` regions,
// one may have no point, and its `home` is then -1.
// An `empty` area has only a share of the midline.

// A row of codes times some weights. Apart from its caller, a browser optimises it at once.
function product(codes, start, weights) {
  let sum = 0;
  for (let j = 0; j < weights.length; j++) {
    const code = codes[start + j];
    sum += weights[j] * code * Math.abs(code);
  }
  return sum;
}

class ExplorerSide {
  static async load(data) {
    return Object.assign(new ExplorerSide(), await unpacked(data));
  }

  index(point) {
    return (point[0] * this.shape[1] + point[1]) * this.shape[2] + point[2];
  }

  point(index) {
    const [, rows, columns] = this.shape;
    const line = Math.floor(index / columns);
    return [Math.floor(line / rows), line % rows, index % columns];
  }

  place(axis, step) {
    return Number((this.start[axis] + step * this.pitch[axis]).toPrecision(7));
  }

  // A point's place along the atlas's own axes, as `bigconn predict` takes it.
  places(point) {
    const places = [];
    this.axes.forEach((own, axis) => own !== null && (places[own] = this.place(axis, point[axis])));
    return places;
  }

  // The point at some places, or null if they are not in the grid.
  pointAt(places) {
    const point = this.axes.map((own, axis) =>
      own === null ? 0 : Math.round((places[own] - this.start[axis]) / this.pitch[axis]),
    );
    return point.every((step, axis) => step >= 0 && step < this.shape[axis]) ? point : null;
  }

  cellAt(point) {
    return this.grid[this.index(point)];
  }

  // The point with a voxel that is nearest to any point, or null. One axis may be held `fixed`.
  nearest(point, fixed) {
    if (this.cellAt(point) >= 0) return point;
    const span = (axis) => (axis === fixed ? [point[axis]] : [...Array(this.shape[axis]).keys()]);
    const [lines, rows, columns] = [0, 1, 2].map(span);
    const away = (step, axis) => ((step - point[axis]) * this.pitch[axis]) ** 2;
    let [best, least] = [null, Infinity];
    for (const i of lines) {
      for (const j of rows) {
        for (const k of columns) {
          const distance = away(i, 0) + away(j, 1) + away(k, 2);
          if (distance < least && this.cellAt([i, j, k]) >= 0)
            [best, least] = [[i, j, k], distance];
        }
      }
    }
    return best;
  }

  // The cell with the highest value among those that are drawn, or -1.
  peak(values) {
    let [best, highest] = [-1, -Infinity];
    for (let cell = 0; cell < values.length; cell++) {
      if (values[cell] > highest && this.home[cell] >= 0) [best, highest] = [cell, values[cell]];
    }
    return best;
  }

  // The area of a seed, if the side has any.
  areaOf({ area, point }) {
    return point ? this.areas[this.area[this.cellAt(point)]] : this.areas[area];
  }

  describe(point) {
    const area = this.areaOf({ point });
    return `(${this.places(point).join(", ")}) ${this.unit}${area ? `, ${areaName(area)}` : ""}`;
  }
}

class Factor {
  static async load(data) {
    return Object.assign(new Factor(), await unpacked(data));
  }

  // The sum of the rows of some cells. `weights` maps each to its weight.
  gather(weights) {
    const { rank, codes } = this;
    const sum = new Float64Array(rank);
    for (const [cell, weight] of weights) {
      const gain = weight * this.gain[cell];
      for (let j = 0; j < rank; j++) {
        const code = codes[cell * rank + j];
        sum[j] += gain * code * Math.abs(code) * this.scale[j];
      }
    }
    return sum;
  }

  // Each cell's value in the map of what `gather` gave on the other side.
  spread(gathered) {
    const { rank, codes, gain } = this;
    const weights = gathered.map((value, j) => value * this.scale[j]);
    const values = new Float64Array(gain.length);
    for (let cell = 0; cell < values.length; cell++) {
      values[cell] = gain[cell] * product(codes, cell * rank, weights);
    }
    return values;
  }
}
