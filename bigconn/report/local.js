// The extended model's local term: Gaussians of the distance, on the grid that both sides share.
// It links a source only with the targets in its own tissue.

const REACH = 5; // widths, beyond which a Gaussian is under 4 parts in a million

// A box of values, blurred along its first axis, which then comes last. That axis starts at `low`
// in the grid, and the result covers `from` to `end` of it.
function blurFirstAxis(values, size, low, from, end, width) {
  const [rest, count] = [values.length / size, end - from];
  const [result, profile] = [new Float32Array(rest * count), new Float32Array(count)];
  for (let i = 0; i < size; i++) {
    for (let j = 0; j < count; j++) profile[j] = Math.exp(-(((from + j - low - i) / width) ** 2) / 2);
    const first = Math.max(0, Math.ceil(low + i - from - REACH * width));
    const last = Math.min(count - 1, Math.floor(low + i - from + REACH * width));
    for (let line = 0; line < rest; line++) {
      const value = values[i * rest + line];
      for (let j = first; value && j <= last; j++) result[line * count + j] += value * profile[j];
    }
  }
  return result;
}

// The least box around some points of a side's grid: its lowest corner, and the one past its end.
function boxAround(side, indices) {
  const [low, end] = [[...side.shape], [0, 0, 0]];
  for (const index of indices) {
    side.point(index).forEach((step, axis) => {
      [low[axis], end[axis]] = [Math.min(low[axis], step), Math.max(end[axis], step + 1)];
    });
  }
  return [low, end];
}

class LocalTerm {
  // For each of the two sides, a grid gives the tissue at each point, or -1.
  constructor(steps, sides, grids) {
    Object.assign(this, { steps, tissues: new Map() });
    sides.forEach((side, i) => {
      const [grid, members, boxes] = [grids[i], new Map(), new Map()];
      grid.forEach((tissue, index) => {
        if (tissue >= 0) (members.get(tissue) || members.set(tissue, []).get(tissue)).push(index);
      });
      members.forEach((points, tissue) => boxes.set(tissue, boxAround(side, points)));
      this.tissues.set(side, { grid, members, boxes });
    });
  }

  // Add to each cell of `to` its mean of the term, from the `weights` of some cells of `from`.
  // The Gaussians' widths and heights are those of a class.
  add(gaussians, from, weights, to, values) {
    for (const [tissue, members] of this.tissues.get(from).members) {
      const points = members.filter((index) => weights.has(from.grid[index]));
      if (points.length) this.addWithin(tissue, gaussians, from, points, weights, to, values);
    }
  }

  addWithin(tissue, { widths, heights }, from, points, weights, to, values) {
    const box = this.tissues.get(to).boxes.get(tissue);
    if (!box) return;
    const [low, end] = boxAround(from, points);
    const sizes = end.map((stop, axis) => stop - low[axis]);
    const seed = new Float32Array(sizes[0] * sizes[1] * sizes[2]);
    for (const index of points) {
      const [i, j, k] = from.point(index).map((step, axis) => step - low[axis]);
      const cell = from.grid[index];
      seed[(i * sizes[1] + j) * sizes[2] + k] = weights.get(cell) / from.counts[cell];
    }
    widths.forEach((width, term) => {
      let blurred = seed;
      const spans = this.steps.map((step, axis) => {
        const reach = Math.floor((REACH * width) / step);
        const first = Math.max(low[axis] - reach, box[0][axis]);
        const stop = Math.max(first, Math.min(end[axis] + reach, box[1][axis]));
        blurred = blurFirstAxis(blurred, sizes[axis], low[axis], first, stop, width / step);
        return [first, stop];
      });
      this.deposit(blurred, spans, heights[term], tissue, to, values);
    });
  }

  deposit(blurred, spans, height, tissue, to, values) {
    const { grid } = this.tissues.get(to);
    let next = 0;
    for (let i = spans[0][0]; i < spans[0][1]; i++) {
      for (let j = spans[1][0]; j < spans[1][1]; j++) {
        const line = to.index([i, j, 0]);
        for (let k = spans[2][0]; k < spans[2][1]; k++, next++) {
          const cell = to.grid[line + k];
          if (grid[line + k] === tissue) values[cell] += (height * blurred[next]) / to.counts[cell];
        }
      }
    }
  }
}
