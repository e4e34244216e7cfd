// The choice among the common connectome and the classes. Only the one on show is unpacked.

const picker = {
  menus: [...document.querySelectorAll(".picker")],
  listeners: [],
  queue: Promise.resolve(),

  // Choices are shown in the order in which they were made.
  choose(index) {
    for (const menu of this.menus) menu.value = index;
    return (this.queue = this.queue.then(() => this.show(index)));
  },

  async show(index) {
    const choice = { ...DATA.choices[index] };
    choice.table &&= await unpacked(choice.table);
    if (DATA.explorer) choice.drawn = await this.factors(index);
    for (const listener of this.listeners) listener(choice);
    document.documentElement.dataset.choice = index;
  },

  // A class without a U of its own is drawn with the first choice's.
  async factors(index) {
    const { source, target, gains, mask, ...facts } = DATA.explorer.choices[index];
    const common = () => (this.common ??= unpacked(DATA.explorer.choices[0].target));
    return {
      ...facts,
      source: await unpacked(source),
      target: await (index && target ? unpacked(target) : common()),
      mask: await unpacked(mask),
      gains: gains && (await unpack(gains)),
    };
  },
};

for (const menu of picker.menus) {
  menu.addEventListener("change", () => picker.choose(Number(menu.value)));
}
