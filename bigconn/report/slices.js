// One slice on a canvas. A scene holds what to draw: see `Explorer.scene`.
// Each plane has a slice for each class on show, and those share its caption and its slider.

// For each slice, the grid's axis that runs down the canvas, across it and into it.
const PLANES = { coronal: [1, 2, 0], sagittal: [1, 0, 2], horizontal: [0, 2, 1] };
const ENDS = [["A", "P"], ["D", "V"], ["L", "R"]];
const [BACKDROP, CYAN, PALE, AMBER] = ["#232833", "#22d3ee", "#cbd3df", "#fdba74"];
const MARGIN = 20;

class Slice {
  constructor(name, id) {
    Object.assign(this, { name, canvas: byId(id), slider: byId(`${name}-place`) });
    [this.down, this.across, this.depth] = PLANES[name];
  }

  // The point of the grid under a place on the canvas.
  pointAt(x, y) {
    const point = [...this.scene.cursor];
    const clamp = (value, count) => Math.min(Math.max(Math.floor(value), 0), count - 1);
    point[this.across] = clamp((x - this.left) / this.dx, this.columns);
    point[this.down] = clamp((y - this.top) / this.dy, this.rows);
    return point;
  }

  onCanvas(column, row) {
    return [this.left + column * this.dx, this.top + row * this.dy];
  }

  draw(scene) {
    const { space, cursor } = (this.scene = scene);
    const flat = space.dimensions < 3;
    this.canvas.parentNode.hidden = flat && this.name !== "horizontal";
    this.slider.hidden = flat;
    if (this.canvas.parentNode.hidden) return;
    Object.assign(this.slider, { max: space.shape[this.depth] - 1, value: cursor[this.depth] });
    const place = `${space.place(this.depth, cursor[this.depth])} ${space.unit}`;
    const kind = space.oriented ? capital(this.name) : `Across axis ${this.depth}`;
    this.title = flat ? "The voxels" : `${kind} at ${place}`;
    byId(`${this.name}-title`).textContent = this.title;

    const context = this.layOut(space);
    const pixels = this.sample(scene);
    this.paint(context, pixels);
    this.outline(context, pixels.area, "rgba(255, 255, 255, 0.4)", 0.6);
    this.outline(context, pixels.seed, CYAN, 1.5);
    this.drawCursor(context, cursor);
    this.drawNames(context, pixels);
    this.drawFrame(context, space);
    this.drawTags(context, scene);
  }

  layOut(space) {
    [this.rows, this.columns] = [space.shape[this.down], space.shape[this.across]];
    const size = (axis) => space.shape[axis] * Math.abs(space.pitch[axis]);
    this.width = Math.max(this.canvas.clientWidth, 120);
    // Side by side the slices are of one height. On a phone each takes only what it needs.
    const natural = ((this.width - 2 * MARGIN) * size(this.down)) / size(this.across) + 2 * MARGIN;
    const stacked = this.width > 0.6 * this.canvas.closest(".panels").clientWidth;
    this.height = Math.round(stacked ? Math.min(natural, 1.2 * this.width, 560) : this.width);
    const zoom = Math.min(
      (this.width - 2 * MARGIN) / size(this.across),
      (this.height - 2 * MARGIN) / size(this.down),
    );
    [this.dx, this.dy] = [this.across, this.down].map((axis) => zoom * Math.abs(space.pitch[axis]));
    this.left = (this.width - this.columns * this.dx) / 2;
    this.top = (this.height - this.rows * this.dy) / 2;
    const context = sharpContext(this.canvas, this.width, this.height);
    context.lineJoin = "round";
    context.fillStyle = BACKDROP;
    context.fillRect(0, 0, this.width, this.height);
    return context;
  }

  // What lies at each pixel. An area or a seed of -1 is none.
  sample({ space, cursor, map, seeds, shade, flagged, inSeed }) {
    const count = this.rows * this.columns;
    const [area, seed] = [0, 0].map(() => new Int32Array(count).fill(-1));
    const image = new ImageData(this.columns, this.rows);
    const bytes = image.data;
    const [hatched, names, numbers, point] = [[], [], new Map(), [...cursor]];
    for (let pixel = 0; pixel < count; pixel++) {
      point[this.down] = Math.floor(pixel / this.columns);
      point[this.across] = pixel % this.columns;
      const index = space.index(point);
      const mapCell = map ? map.grid[index] : -1;
      const seedCell = seeds ? seeds.grid[index] : -1;
      if (mapCell < 0 && seedCell < 0) continue;
      const found = mapCell >= 0 ? map.areas[map.area[mapCell]] : seeds.areas[seeds.area[seedCell]];
      if (!numbers.has(found)) numbers.set(found, names.push(found ? found.acronym : "") - 1);
      area[pixel] = numbers.get(found);
      const rgb = mapCell >= 0 ? shade(mapCell) : GREY;
      for (let i = 0; i < 3; i++) bytes[4 * pixel + i] = rgb[i];
      bytes[4 * pixel + 3] = 255;
      if (mapCell >= 0 && flagged(mapCell)) hatched.push(pixel);
      if (seedCell >= 0 && inSeed(seedCell)) seed[pixel] = 0;
    }
    return { area, seed, image, hatched, names };
  }

  paint(context, { image, hatched }) {
    const small = Object.assign(element("canvas"), { width: this.columns, height: this.rows });
    small.getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = false;
    context.drawImage(small, this.left, this.top, this.columns * this.dx, this.rows * this.dy);
    const spacing = Math.ceil(8 / this.dx);
    context.beginPath();
    for (const pixel of hatched) {
      const [column, row] = [pixel % this.columns, Math.floor(pixel / this.columns)];
      if ((row + column) % spacing) continue;
      context.moveTo(...this.onCanvas(column, row + 1));
      context.lineTo(...this.onCanvas(column + 1, row));
    }
    Object.assign(context, { strokeStyle: "rgba(255, 255, 255, 0.55)", lineWidth: 0.7 }).stroke();
  }

  // Thin rectangles, each as long as its border runs straight, are far quicker than one path.
  outline(context, image, fillStyle, thickness) {
    const { rows, columns, dx, dy } = this;
    context.fillStyle = fillStyle;
    for (const flat of [true, false]) {
      const [lines, length] = flat ? [rows, columns] : [columns, rows];
      const [across, along] = flat ? [columns, 1] : [1, columns];
      for (let line = 0; line <= lines; line++) {
        for (let step = 0, run = 0; step <= length; step++) {
          const pixel = line * across + step * along;
          const before = step < length && line > 0 ? image[pixel - across] : -1;
          const after = step < length && line < lines ? image[pixel] : -1;
          if (before !== after) {
            run++;
          } else if (run) {
            const [x, y] = flat ? this.onCanvas(step - run, line) : this.onCanvas(line, step - run);
            const [width, height] = flat ? [run * dx, 0] : [0, run * dy];
            const half = thickness / 2;
            context.fillRect(x - half, y - half, width + thickness, height + thickness);
            run = 0;
          }
        }
      }
    }
  }

  drawCursor(context, cursor) {
    const [x, y] = this.onCanvas(cursor[this.across] + 0.5, cursor[this.down] + 0.5);
    context.beginPath();
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      context.moveTo(x + 5 * dx, y + 5 * dy);
      context.lineTo(x + 13 * dx, y + 13 * dy);
    }
    Object.assign(context, { strokeStyle: "black", lineWidth: 3 }).stroke();
    Object.assign(context, { strokeStyle: "#86efac", lineWidth: 1.4 }).stroke();
  }

  // A name is drawn only where all of it lies over its own area.
  drawNames(context, { area, names }) {
    const size = this.dx > 7 ? 12 : 9;
    context.font = `600 ${size}px system-ui, sans-serif`;
    Object.assign(context, { fillStyle: "white", strokeStyle: "rgba(0, 0, 0, 0.55)" });
    context.lineWidth = 2;
    const wide = names.map((name) => Math.ceil(context.measureText(name).width / this.dx));
    const high = Math.ceil(size / this.dy);
    // Where each name could end: `run` pixels of its area to the left, in `tall` rows running.
    const [spots, tall] = [names.map(() => []), new Int32Array(area.length)];
    for (let pixel = 0, run = 0; pixel < area.length; pixel++) {
      const own = area[pixel];
      run = pixel % this.columns && area[pixel - 1] === own ? run + 1 : 1;
      if (own < 0 || !names[own] || run < wide[own]) continue;
      tall[pixel] = 1 + (area[pixel - this.columns] === own ? tall[pixel - this.columns] : 0);
      if (tall[pixel] < high) continue;
      const [column, row] = [pixel % this.columns, Math.floor(pixel / this.columns)];
      spots[own].push(this.onCanvas(column + 1 - wide[own] / 2, row + 1 - high / 2));
    }
    const { [this.across]: x, [this.down]: y } = this.scene.cursor;
    const cursor = this.onCanvas(x + 0.5, y + 0.5);
    this.captions = [];
    spots.forEach((all, own) => {
      const reach = [(wide[own] * this.dx) / 2 + 13, size / 2 + 13];
      const clear = all.filter((spot) => spot.some((v, i) => Math.abs(v - cursor[i]) > reach[i]));
      if (!clear.length) return;
      const middle = [0, 1].map((i) => all.reduce((sum, spot) => sum + spot[i], 0) / all.length);
      const off = ([x, y]) => Math.hypot(x - middle[0], y - middle[1]);
      const spot = clear.reduce((best, other) => (off(other) < off(best) ? other : best));
      context.strokeText(names[own], ...spot);
      context.fillText(names[own], ...spot);
      this.captions.push([names[own], ...spot]);
    });
  }

  // Which class this is, and what its seed lacks.
  drawTags(context, { label, caveat }) {
    const room = this.width / 2 - 16;
    Object.assign(context, { fillStyle: "white", font: "600 12px system-ui, sans-serif" });
    context.textAlign = "left";
    context.fillText(label, 6, 11, room);
    Object.assign(context, { fillStyle: AMBER, font: "11px system-ui, sans-serif" });
    context.textAlign = "right";
    context.fillText(caveat, this.width - 6, 11, room);
  }

  // The directions at the edges, and a scale bar.
  drawFrame(context, space) {
    const { width, height } = this;
    Object.assign(context, { fillStyle: PALE, font: "11px system-ui, sans-serif" });
    if (space.oriented) {
      ENDS[this.across].forEach((end, i) => context.fillText(end, i ? width - 9 : 9, height / 2));
      ENDS[this.down].forEach((end, i) => context.fillText(end, width / 2, i ? height - 9 : 10));
    }
    const zoom = this.dx / Math.abs(space.pitch[this.across]);
    const decade = 10 ** Math.floor(Math.log10(width / 5 / zoom));
    const length = decade * [5, 2, 1].find((n) => n === 1 || n * decade * zoom <= width / 5);
    const start = width - 10 - length * zoom;
    context.fillRect(start, height - 10, length * zoom, 2.5);
    const text = space.unit === "µm" && length >= 1000 && `${length / 1000} mm`;
    context.textAlign = "right";
    context.fillText(text || `${figure(length)} ${space.unit}`, start - 5, height - 9);
  }
}
