// A box that finds a region by its acronym or its name. Nothing is chosen but from its list.

const wordsOf = (text) =>
  text
    .toLowerCase()
    .split(/[^\p{L}\p{N}]+/u)
    .filter(Boolean);
const LEAST_INSIDE = 4; // letters, for a match in the middle of a word

// From 0 for the best match, or -1 for none. Words such as "left" pick the side.
function matchOf({ acronym, name, side }, typed) {
  const words = wordsOf(typed).filter((word) => word !== side);
  const [query, short, long] = [words, wordsOf(acronym), wordsOf(name)].map((own) => own.join(" "));
  const all = wordsOf(`${acronym} ${name} ${side}`);
  const isIn = (word) =>
    all.some((own) => (word.length < LEAST_INSIDE ? own.startsWith(word) : own.includes(word)));
  return [
    typed.split(/\s+/).includes(acronym) && query === short, // CM is not cm
    query === short || query === long,
    short.startsWith(query),
    long.startsWith(query),
    words.every(isIn),
  ].indexOf(true);
}

class Search {
  // `choose` is given a place in the list of `offer`.
  constructor(id, choose) {
    Object.assign(this, { input: byId(id), list: byId(`${id}-list`), choose, text: "" });
    const on = (event, action) => this.input.addEventListener(event, action);
    const browse = () => {
      if (!this.list.hidden) return;
      this.input.select();
      this.open("");
    };
    on("focus", browse);
    on("click", browse);
    on("input", () => this.open(this.input.value));
    on("keydown", (event) => this.press(event));
    on("blur", () => this.close());
    this.list.addEventListener("mousedown", (event) => event.preventDefault()); // keep the focus
  }

  // Of a region's two sides, the one that is `preferred` comes first.
  offer(regions, preferred, isOffered = () => true) {
    Object.assign(this, { preferred, isOffered });
    this.regions = regions.map((region, index) => {
      const [side, name] = [region.side ?? region.hemisphere, longName(region)];
      const label = region.acronym + (side && ` (${side})`) + (name && `: ${name}`);
      return { acronym: region.acronym, name, side, label, index };
    });
    this.input.closest(".search").hidden = !regions.length;
  }

  // Show what is chosen: a region, or else some text.
  show(index, text = "") {
    this.chosen = this.regions[index];
    this.text = this.chosen?.label ?? text;
    this.close();
  }

  open(typed) {
    const isOther = ({ side }) => side !== (this.chosen?.side ?? this.preferred);
    const isBlank = !typed.trim();
    // Of names that match alike, the shortest has the least besides what was typed.
    const order = (a, b) =>
      a.match - b.match ||
      (isBlank ? 0 : a.name.length - b.name.length) ||
      a.acronym.localeCompare(b.acronym) ||
      isOther(a) - isOther(b);
    this.found = this.regions
      .map((region) => ({ ...region, match: isBlank ? 0 : matchOf(region, typed) }))
      .filter(({ match, index }) => match >= 0 && this.isOffered(index))
      .sort(order);
    const items = this.found.map(({ label }, place) => {
      const item = Object.assign(element("li", label), { id: `${this.list.id}-${place}` });
      item.setAttribute("role", "option");
      item.addEventListener("click", () => {
        this.take(place);
        this.input.blur(); // which puts a phone's keyboard away
      });
      return item;
    });
    this.list.replaceChildren(...items);
    if (!items.length) this.list.append(element("li.hint", `No region here matches “${typed}”.`));
    this.expand(true);
    this.mark(isBlank ? this.found.findIndex(({ index }) => index === this.chosen?.index) : 0);
  }

  mark(place) {
    this.place = place;
    this.list.querySelector("[aria-selected]")?.removeAttribute("aria-selected");
    const item = this.found[place] && this.list.children[place];
    this.input.setAttribute("aria-activedescendant", item?.id ?? "");
    item?.setAttribute("aria-selected", "true");
    item?.scrollIntoView({ block: "nearest" });
  }

  press(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") this.close();
    else if (event.key === "Enter" && !this.list.hidden) this.take(this.place);
    else if (step && this.list.hidden) this.open("");
    else if (step) this.mark(Math.min(Math.max(this.place + step, 0), this.found.length - 1));
    if (step) event.preventDefault();
  }

  take(place) {
    if (!this.found[place]) return;
    this.choose(this.found[place].index);
    this.input.select();
  }

  close() {
    this.input.value = this.text;
    this.expand(false);
  }

  expand(isOpen) {
    this.list.hidden = !isOpen;
    this.input.setAttribute("aria-expanded", isOpen);
  }
}
