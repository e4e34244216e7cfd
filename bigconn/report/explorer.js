// Two top views: one in which to place the seed, and the map of that seed.

const PANEL = { width: 1080, height: 1000, margin: 28, legend: 64 }; // canvas pixels

class View {
  constructor(side) {
    Object.assign(this, side, {
      cells: unpack(side.cells, Int32Array),
      counts: unpack(side.counts, Int32Array),
      coords: unpack(side.coords, Float32Array),
      area: unpack(side.area, Int32Array),
      outlines: unpack(side.outlines, Uint16Array),
      gain: unpack(side.gain, Float32Array),
      factor: unpack(side.factor, Int16Array),
      elsewhere: side.elsewhere && unpack(side.elsewhere, Float32Array),
      flagged: side.flagged && unpack(side.flagged, Uint8Array),
      distance: side.distance && unpack(side.distance, Float32Array),
    });
    const [rows, columns] = side.shape;
    const room = PANEL.height - PANEL.legend;
    this.dx = Math.min(
      (PANEL.width - 2 * PANEL.margin) / columns,
      (room - 2 * PANEL.margin) / (rows * side.aspect),
    );
    this.dy = this.dx * side.aspect;
    this.left = (PANEL.width - columns * this.dx) / 2;
    this.top = (room - rows * this.dy) / 2;
  }

  // A pixel's middle, in columns and rows.
  middle(pixel) {
    const cell = this.cells[pixel];
    return [(cell % this.shape[1]) + 0.5, Math.floor(cell / this.shape[1]) + 0.5];
  }

  onCanvas(x, y) {
    return [this.left + x * this.dx, this.top + y * this.dy];
  }

  nearest(x, y) {
    let best = 0;
    let least = Infinity;
    for (let pixel = 0; pixel < this.cells.length; pixel++) {
      const [px, py] = this.middle(pixel);
      const distance = (px - x) ** 2 + (py - y) ** 2;
      if (distance < least) [best, least] = [pixel, distance];
    }
    return best;
  }

  // Where a pixel of this view lies in the other one, if they share a space.
  inOther(pixel) {
    return this.elsewhere && this.elsewhere.subarray(2 * pixel, 2 * pixel + 2);
  }

  describe(pixel) {
    const size = this.coords.length / this.cells.length;
    const coords = [...this.coords.subarray(size * pixel, size * (pixel + 1))];
    const place = `voxel (${coords.map((value) => Number(value.toPrecision(7))).join(", ")})`;
    const area = this.areas[this.area[pixel]];
    return (area ? `${area}, ` : "") + (this.counts[pixel] > 1 ? `under ${place}` : place);
  }

  draw(canvas, fill, hatched, marker) {
    [canvas.width, canvas.height] = [PANEL.width, PANEL.height];
    const context = canvas.getContext("2d");
    const hatching = new Path2D();
    const stride = Math.ceil(14 / this.dx);
    for (let pixel = 0; pixel < this.cells.length; pixel++) {
      const [column, row] = this.middle(pixel).map(Math.floor);
      const [x0, y0] = this.onCanvas(column, row).map(Math.round);
      const [x1, y1] = this.onCanvas(column + 1, row + 1).map(Math.round);
      context.fillStyle = fill(pixel);
      context.fillRect(x0, y0, x1 - x0, y1 - y0);
      if (hatched(pixel) && (row + column) % stride === 0) {
        hatching.moveTo(x0, y1);
        hatching.lineTo(x1, y0);
      }
    }
    context.lineWidth = 1.5;
    context.strokeStyle = "rgba(255, 255, 255, 0.45)";
    context.stroke(hatching);
    this.drawAreas(context);
    if (marker) {
      context.beginPath();
      context.arc(...this.onCanvas(...marker), 11, 0, 2 * Math.PI);
      Object.assign(context, { fillStyle: "#22d3ee", strokeStyle: "#0b1220", lineWidth: 4 });
      context.fill();
      context.stroke();
    }
    return context;
  }

  drawAreas(context) {
    context.beginPath();
    for (let i = 0; i < this.outlines.length; i += 4) {
      context.moveTo(...this.onCanvas(this.outlines[i], this.outlines[i + 1]));
      context.lineTo(...this.onCanvas(this.outlines[i + 2], this.outlines[i + 3]));
    }
    context.strokeStyle = "rgba(255, 255, 255, 0.6)";
    context.stroke();
    Object.assign(context, {
      font: `600 ${this.dx > 14 ? 24 : 18}px system-ui, sans-serif`,
      textAlign: "center",
      textBaseline: "middle",
      fillStyle: "white",
      strokeStyle: "rgba(0, 0, 0, 0.6)",
      lineJoin: "round",
      lineWidth: 4,
    });
    for (const [text, x, y, room] of this.captions) {
      if (context.measureText(text).width > 2.4 * room * this.dx) continue;
      context.strokeText(text, ...this.onCanvas(x, y));
      context.fillText(text, ...this.onCanvas(x, y));
    }
  }
}

// The map in `to` of the mean voxel under one pixel of `from`.
function project(from, to, seed, rank) {
  const weights = new Float64Array(rank);
  const gain = from.gain[seed] / from.counts[seed];
  for (let j = 0; j < rank; j++) {
    weights[j] = gain * from.factor[seed * rank + j] * from.scale[j] * to.scale[j];
  }
  const values = new Float64Array(to.cells.length);
  for (let pixel = 0; pixel < values.length; pixel++) {
    let sum = 0;
    for (let j = 0; j < rank; j++) sum += to.factor[pixel * rank + j] * weights[j];
    values[pixel] = Math.max(sum * to.gain[pixel], 0); // a truncated SVD can dip below zero
  }
  return values;
}

function drawLegend(context, shades, low, high) {
  const [width, y] = [420, PANEL.height - 40];
  const left = (PANEL.width - width) / 2;
  shades.forEach((shade, i) => {
    context.fillStyle = shade;
    context.fillRect(left + (i * width) / shades.length, y - 9, width / shades.length + 1, 18);
  });
  Object.assign(context, { fillStyle: "#cbd3df", font: "22px system-ui, sans-serif" });
  context.textAlign = "right";
  context.fillText(low, left - 12, y);
  context.textAlign = "left";
  context.fillText(high, left + width + 12, y);
}

class Explorer {
  constructor(data) {
    Object.assign(this, { rank: data.rank, unit: data.unit, seed: data.start });
    this.from = this.source = new View(data.source);
    this.to = new View(data.target);
    byId("direction").value = "source"; // a browser may restore the menu on reload
    byId("direction").addEventListener("change", () => this.turn());
    byId("scale").addEventListener("change", () => this.update());
    for (const canvas of [byId("seed"), byId("map")]) {
      canvas.addEventListener("pointerdown", (event) => this.point(canvas, event));
      canvas.addEventListener("pointermove", (event) => this.point(canvas, event));
      canvas.addEventListener("keydown", (event) => this.step(event));
    }
    this.update();
  }

  turn() {
    if ((byId("direction").value === "source") === (this.from === this.source)) return;
    const place = this.from.inOther(this.seed);
    [this.from, this.to] = [this.to, this.from];
    this.seed = place ? this.from.nearest(...place) : 0;
    this.update();
  }

  point(canvas, event) {
    const view = canvas.id === "seed" ? this.from : this.to;
    const zoom = PANEL.width / canvas.clientWidth;
    const pixel = view.nearest(
      (event.offsetX * zoom - view.left) / view.dx,
      (event.offsetY * zoom - view.top) / view.dy,
    );
    if (!(event.buttons & 1)) {
      if (view === this.to) this.report("At the pointer", pixel);
    } else if (view === this.from) {
      this.move(pixel);
    } else if (view.elsewhere) {
      this.move(this.from.nearest(...view.inOther(pixel)));
    }
  }

  step(event) {
    const steps = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
    if (!(event.key in steps)) return;
    event.preventDefault();
    const [[x, y], [dx, dy]] = [this.from.middle(this.seed), steps[event.key]];
    // A little over one pixel, so that the seed follows a slanting edge.
    this.move(this.from.nearest(x + 1.4 * dx, y + 1.4 * dy));
  }

  move(seed) {
    if (seed === this.seed) return;
    this.seed = seed;
    this.update();
  }

  report(label, pixel) {
    const text = `${label}: ${figure(this.values[pixel])} in ${this.to.describe(pixel)}.`;
    byId("map-text").textContent = text;
  }

  update() {
    const { from, to, seed } = this;
    const forward = from === this.source;
    const unmeasured = forward && from.flagged[seed] === 1;
    const values = (this.values = project(from, to, seed, this.rank));
    const peak = values.reduce((best, value, i) => (value > values[best] ? i : best), 0);
    const scale = byId("scale").value;
    const context = to.draw(
      byId("map"),
      (pixel) => colour(values[pixel], values[peak], scale),
      (pixel) => (forward ? unmeasured : to.flagged[pixel]),
      from.inOther(seed),
    );
    const lowest = scale === "log" ? values[peak] / 10 ** DECADES : 0;
    drawLegend(context, COLOURS, figure(lowest), figure(values[peak]));
    this.report("Peak", peak);
    this.drawSeeds(forward);

    byId("seed-title").textContent = `Seed in the ${forward ? "source" : "target"}`;
    byId("map-title").textContent = forward ? "Where it projects" : "What projects to it";
    const distance = `${figure(forward ? from.distance[seed] : 0)} ${this.unit}`;
    byId("seed-text").textContent =
      `Seed: ${from.describe(seed)}.` +
      (forward ? ` On average ${distance} from an injection.` : "") +
      (unmeasured ? " Its map rests on no data." : "");
    byId("seed-text").classList.toggle("flagged", unmeasured);
  }

  // Sources are shaded by their coverage; targets only by region.
  drawSeeds(forward) {
    const { from, seed } = this;
    const shade = (share) => `hsl(205, ${55 - 40 * share}%, ${52 - 34 * Math.sqrt(share)}%)`;
    const farthest = forward ? from.distance.reduce((a, b) => Math.max(a, b), 0) : 0;
    const context = from.draw(
      byId("seed"),
      (pixel) =>
        forward
          ? shade(from.distance[pixel] / (farthest || 1))
          : `hsl(205, 25%, ${24 + ((from.area[pixel] * 7) % 18)}%)`,
      (pixel) => forward && from.flagged[pixel],
      from.middle(seed),
    );
    if (!forward) return;
    const shades = Array.from({ length: 64 }, (_, i) => shade(i / 63));
    drawLegend(context, shades, "injected", `${figure(farthest)} ${this.unit} away`);
  }
}

const explorer = DATA.explorer && new Explorer(DATA.explorer);
