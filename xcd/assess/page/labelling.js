// Label points by key or button, keep the work in the browser, and save it as CSV.

/** Start labelling. `showPoint` is called with a point's row and column; `pointInView` tells if it still shows. */
function startLabelling(points, showPoint, pointInView) {
  const storageKey = `xcd-labels-${points.key}`;
  const UNSURE = -1;
  const count = points.pixels.length;
  const work = restore() ?? { labels: points.labels.slice(), current: Math.max(points.labels.indexOf(null), 0), undo: [] };
  let unsaved = false;

  function restore() {
    try {
      const stored = JSON.parse(localStorage.getItem(storageKey));
      return stored.labels.length === count && stored.current < count && Array.isArray(stored.undo) ? stored : null;
    } catch {
      return null;
    }
  }

  /** Keep the work in the browser, and tell whether that was possible. */
  function store() {
    try {
      localStorage.setItem(storageKey, JSON.stringify(work));
      return true;
    } catch {
      return false;
    }
  }

  function show() {
    const label = work.labels[work.current];
    const done = work.labels.filter((other) => other !== null).length;
    const state = label === null ? "" : `: ${label === UNSURE ? "can't tell" : points.classes[label].name}`;
    const remaining = done === count ? "All are done: save the CSV." : `${done} done, ${count - done} to go.`;
    byId("progress").textContent = `Point ${work.current + 1} of ${count}${state}. ${remaining}`;
    classButtons.forEach((button, code) => button.setAttribute("aria-pressed", code === label));
    byId("undo").disabled = work.undo.length === 0;
    byId("storage").textContent = store()
      ? "This browser keeps your labels if you reload the page."
      : "This browser does not let the page keep your labels: save the CSV before you leave.";
    showPoint(points.pixels[work.current]);
  }

  /** Label the current point, and go on to the next that has no label. */
  function setLabel(label) {
    if (!pointInView()) return show();  // a region has taken its place, so bring it back first
    work.undo.push([work.current, work.labels[work.current]]);
    work.labels[work.current] = label;
    const later = work.labels.indexOf(null, work.current);
    const next = later >= 0 ? later : work.labels.indexOf(null);
    work.current = next >= 0 ? next : work.current;
    unsaved = true;
    show();
  }

  function undo() {
    if (work.undo.length === 0) return;
    const [point, label] = work.undo.pop();
    work.labels[point] = label;
    work.current = point;
    unsaved = true;
    show();
  }

  function step(by) {
    work.current = (work.current + by + count) % count;
    show();
  }

  function save() {
    const quoted = (cell) => (/[",;\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
    const rows = points.rows.map((cells, index) => {
      const label = work.labels[index];
      const row = cells.slice();
      if (label !== null) row[points.column] = label === UNSURE ? "" : points.classes[label].value;
      return row;
    });
    const lines = [points.headings, ...rows].map((row) => row.map(quoted).join(",") + "\r\n");
    const url = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
    Object.assign(element("a"), { href: url, download: points.file }).click();
    unsaved = false;
  }

  const actions = { p: () => step(-1), n: () => step(1), x: () => setLabel(UNSURE), u: undo, s: save };
  for (const [id, key] of Object.entries({ previous: "p", next: "n", clear: "x", undo: "u", save: "s" })) {
    byId(id).onclick = actions[key];
  }
  const classButtons = points.classes.map(({ name }, code) => {
    const button = element("button");
    button.onclick = () => setLabel(code);
    if (code < 10) {
      actions[code] = button.onclick;
      button.append(element("kbd", code), " ");
    }
    button.append(name);
    return button;
  });
  byId("classes").append(...classButtons);

  // Leaflet stops the keys that reach its map, so they are taken on their way down.
  document.addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    const withControl = event.ctrlKey || event.metaKey;
    const action = withControl ? key === "z" && undo : Object.hasOwn(actions, key) && actions[key];
    if (!action || event.altKey) return;
    event.preventDefault();
    event.stopPropagation();
    if (!event.repeat || "pn".includes(key)) action();  // a key that is held must not label points unseen
  }, true);

  // The same points may be open in another tab.
  addEventListener("storage", (event) => {
    if (event.key !== storageKey) return;
    Object.assign(work, restore());
    show();
  });
  addEventListener("beforeunload", (event) => {
    if (unsaved && !store()) event.preventDefault();
  });
  byId("labelling").hidden = false;
  show();
}
