// The view, kept in the address after its "#". Each part of the page has some of the keys.

// Browsers refuse a page that changes its address as often as a drag would.
const ADDRESS_PAUSE = 400; // milliseconds

// What an address asks for, and what of that the page does not have.
class Link {
  constructor(hash) {
    this.asked = new Map(hash.includes("=") ? new URLSearchParams(hash.slice(1)) : []);
    this.misfits = [];
  }

  // What `find` makes of the values of some keys. Undefined if none is given or nothing is found.
  take(keys, what, find) {
    const values = keys.map((key) => this.asked.get(key) ?? "");
    if (!keys.filter((key) => this.asked.delete(key)).length) return undefined;
    const found = find(...values) ?? -1;
    if (found !== -1) return found;
    this.misfits.push(`${what} “${values.join(" ").trim()}”`);
    return undefined;
  }

  // Set a menu, or else put it back to its first option.
  setMenu(key, what) {
    const menu = byId(key);
    const find = (value) => [...menu.options].findIndex((option) => option.value === value);
    menu.selectedIndex = this.take([key], what, find) ?? 0;
  }

  // The place in a list of the region that two keys name, with its `sideKey`.
  region(keys, what, regions, sideKey = "hemisphere") {
    return this.take(keys, what, (side, acronym) =>
      regions.findIndex((each) => each.acronym === acronym && each[sideKey] === side),
    );
  }

  // Once every part has taken its keys.
  complaint() {
    const all = [...this.misfits, ...[...this.asked.keys()].map((key) => `setting “${key}”`)];
    if (!all.length) return "";
    return (
      `The link does not fit this report, which has no ${all.join(", and no ")}. ` +
      "So this is not the view that was linked."
    );
  }
}

const address = {
  // Each has `view()`, which gives its keys, and `follow(link)`, which shows what they name.
  parts: [],
  following: false,

  async follow(hash) {
    const link = new Link(hash);
    this.following = true;
    for (const part of this.parts) await part.follow(link);
    this.following = false;
    const complaint = link.complaint();
    Object.assign(byId("misfit"), { textContent: complaint, hidden: !complaint });
    if (complaint) byId("misfit").scrollIntoView({ block: "nearest" });
    this.update();
  },

  update() {
    if (this.following) return;
    const view = Object.assign({}, ...this.parts.map((part) => part.view()));
    this.hash = `#${new URLSearchParams(view)}`;
    byId("link")?.setAttribute("href", this.hash);
    if (!this.pause) this.write();
  },

  write() {
    this.pause = null;
    if (this.hash === this.written) return;
    history.replaceState(null, "", (this.written = this.hash));
    this.pause = setTimeout(() => this.write(), ADDRESS_PAUSE);
  },

  listen() {
    addEventListener("hashchange", ({ newURL }) => {
      this.hash = this.written = null; // a write that is still due is of the view before
      this.follow(new URL(newURL).hash);
    });
    // A jump to a section would otherwise take the view's place in the address.
    for (const anchor of document.querySelectorAll("a[href^='#']:not(#link)")) {
      anchor.addEventListener("click", (event) => {
        event.preventDefault();
        byId(anchor.hash.slice(1)).scrollIntoView();
      });
    }
  },
};
