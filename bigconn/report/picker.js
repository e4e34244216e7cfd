// The choice among the common connectome and the classes, and of a second one to set beside it.
// Only those on show are unpacked.

const NONE = -1;

// The pieces of a side's cells, in whose voxels the same is measured. See pieces.py.
async function loadPieces(data) {
  const { perCell, others, ...kinds } = await unpacked(data);
  const cell = new Int32Array(others.length);
  let start = 0;
  perCell.forEach((count, own) => cell.fill(own, start, (start += count)));
  return { ...kinds, cell, others };
}

const picker = {
  menus: [".picker", ".beside"].map((kind) => [...document.querySelectorAll(kind)]),
  listeners: [],
  chosen: [],
  queue: Promise.resolve(),

  // Choices are shown in the order in which they were made.
  choose(first, second = NONE) {
    const indices = [first, second === first ? NONE : second];
    this.menus.forEach((menus, i) => menus.forEach((menu) => (menu.value = indices[i])));
    return (this.queue = this.queue.then(() => this.show(indices.filter((i) => i !== NONE))));
  },

  async show(indices) {
    const kept = (index) => this.chosen.find((choice) => choice.index === index);
    this.chosen = await Promise.all(indices.map((index) => kept(index) ?? this.load(index)));
    for (const listener of this.listeners) listener(this.chosen);
    address.update();
    document.documentElement.dataset.choice = indices.join();
  },

  async load(index) {
    const choice = { ...DATA.choices[index], index };
    choice.label = choice.name ?? (DATA.choices.length > 1 ? "common to all" : "");
    choice.table &&= await unpacked(choice.table);
    if (DATA.explorer) choice.drawn = await this.factors(index);
    return choice;
  },

  // A class without a U of its own is drawn with the first choice's.
  async factors(index) {
    const { source, target, gains, pieces, ...facts } = DATA.explorer.choices[index];
    const common = () => (this.common ??= Factor.load(DATA.explorer.choices[0].target));
    return {
      ...facts,
      source: await Factor.load(source),
      target: await (index && target ? Factor.load(target) : common()),
      gains: gains && (await unpack(gains)),
      unmeasured: pieces.unmeasured,
      pieces: { source: await loadPieces(pieces.source), target: await loadPieces(pieces.target) },
    };
  },

  // In an address, the common connectome has an empty name.
  view() {
    const [first, second] = this.chosen;
    return {
      ...(first.name !== null && { class: first.name }),
      ...(second && { beside: second.name ?? "" }),
    };
  },

  follow(link) {
    const find = (name) => DATA.choices.findIndex((each) => (each.name ?? "") === name);
    return this.choose(
      link.take(["class"], "class", find) ?? 0,
      link.take(["beside"], "class", find),
    );
  },
};

picker.menus[0].forEach((first, i) => {
  const both = [first, picker.menus[1][i]];
  const choose = () => picker.choose(...both.map((menu) => Number(menu.value)));
  for (const menu of both) menu.addEventListener("change", choose);
});
