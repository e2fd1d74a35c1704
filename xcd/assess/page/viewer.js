// The map with its swipe, legend, scale bar and coordinates, and the list of regions.
// Leaflet's "latitude" is the scene's row here, and its "longitude" the column.

const DETAIL_SIDE = 512;
const POINT_SIDE = 96;
const SCALE_BAR_PIXELS = 120;
const EARTH_RADIUS = 6371008.8;

const hasImages = data.dates.length > 0;
const display = { colours: 0, variable: 0, outlines: false, swipe: 0.5, detail: null };
const classesShown = () => !document.body.classList.contains("blind");
const boundsOf = ([top, bottom, left, right]) => L.latLngBounds([top, left], [bottom, right]);
const sceneBounds = boundsOf([0, sceneRows, 0, sceneCols]);

const map = L.map("map", {
  crs: L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, data.place.aspect, 0) }),
  minZoom: -16,
  maxZoom: 6,
  zoomSnap: 0.25,
  maxBounds: sceneBounds.pad(1),
  attributionControl: false,
  fadeAnimation: false,
  zoomAnimation: false,
});
map.fitBounds(sceneBounds);

/** Add a layer, in a pane of its own, whose tiles `draw(context, view)` draws. */
function addLayer(name, order, draw) {
  map.createPane(name).style.zIndex = 200 + order;
  const Layer = L.GridLayer.extend({
    createTile({ x, y, z }, done) {
      const side = this.getTileSize().x;
      const perCol = 2 ** z;
      const perRow = perCol * data.place.aspect;
      const view = { width: side, height: side, col: (x * side) / perCol, row: (y * side) / perRow, perCol, perRow };
      const tile = newCanvas(side, side);
      draw(tile.getContext("2d"), view).then(() => done(null, tile));
      return tile;
    },
  });
  return new Layer({ pane: name, bounds: sceneBounds, minZoom: -16, maxZoom: 6, tileSize: 512 }).addTo(map);
}

const dateLayers = data.dates.map((_, date) =>
  addLayer(`date${date}`, date, (context, view) => drawDate(context, view, display.colours, date)),
);
const classLayer = addLayer("classes", 2, async (context, view) => {
  if (classesShown()) await drawClasses(context, view, display.variable, display.outlines);
});
const frame = L.rectangle(sceneBounds, { color: "#f0e442", weight: 2, fill: false, interactive: false });

// The swipe

function moveSwipe(share = display.swipe) {
  display.swipe = Math.min(Math.max(share, 0), 1);
  byId("swipe").style.left = `${100 * display.swipe}%`;
  byId("swipe").setAttribute("aria-valuenow", Math.round(100 * display.swipe));
  const size = map.getSize();
  const from = map.containerPointToLayerPoint([size.x * display.swipe, 0]);
  const to = map.containerPointToLayerPoint(size);
  const corners = [[from.x, from.y], [to.x, from.y], [to.x, to.y], [from.x, to.y]];
  map.getPane("date1").style.clipPath = `polygon(${corners.map(([x, y]) => `${x}px ${y}px`)})`;
}

function startSwipe() {
  const handle = byId("swipe");
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = (event) => {
    const box = byId("map").getBoundingClientRect();
    if (handle.hasPointerCapture(event.pointerId)) moveSwipe((event.clientX - box.left) / box.width);
  };
  handle.onkeydown = (event) => {
    const step = { ArrowLeft: -0.05, ArrowRight: 0.05, Home: -1, End: 1 }[event.key];
    if (step === undefined) return;
    event.preventDefault();
    moveSwipe(display.swipe + step);
  };
  map.on("move zoom resize viewreset", () => moveSwipe());
  moveSwipe();
}

// Coordinates and scale

/** Interpolate the longitude and latitude of a place in the scene. */
function degreesAt(row, col) {
  const cells = data.place.degrees[0].length - 1;
  const down = (row / sceneRows) * cells;
  const across = (col / sceneCols) * cells;
  const [i, j] = [down, across].map((position) => Math.min(Math.max(Math.floor(position), 0), cells - 1));
  const between = (first, second, share) => first + (second - first) * share;
  return data.place.degrees.map((knots) => {
    const [upper, lower] = [knots[i], knots[i + 1]].map((line) => between(line[j], line[j + 1], across - j));
    return between(upper, lower, down - i);
  });
}

function showCoordinates({ lat: row, lng: col }) {
  const parts = [];
  if (data.place.degrees) {
    const [unwrapped, latitude] = degreesAt(row, col);
    const longitude = unwrapped - 360 * Math.round(unwrapped / 360);
    const spelt = (angle, sides) => `${Math.abs(angle).toFixed(5)}° ${sides[Number(angle < 0)]}`;
    parts.push(`${spelt(latitude, "NS")}, ${spelt(longitude, "EW")}`);
  }
  if (data.place.transform) {
    const [a, b, c, d, e, f] = data.place.transform;
    const decimals = Math.max(0, Math.ceil(-Math.log10(Math.hypot(a, d))));
    parts.push(`x ${(a * col + b * row + c).toFixed(decimals)}, y ${(d * col + e * row + f).toFixed(decimals)}`);
  }
  parts.push(`row ${Math.floor(row)}, column ${Math.floor(col)}`);
  byId("coordinates").textContent = sceneBounds.contains([row, col]) ? `${parts.join(" · ")}.` : "Outside the scene.";
}

/** Return the width of a pixel on the ground, in metres, or null if it is not known. */
function pixelMetres({ lat: row, lng: col }) {
  if (!data.place.degrees) return data.place.pixelMetres;
  const [[west, south], [east, north]] = [col, col + 1].map((at) => degreesAt(row, at).map((angle) => (angle * Math.PI) / 180));
  return EARTH_RADIUS * Math.hypot((east - west) * Math.cos(south), north - south);
}

function showScale() {
  const metres = pixelMetres(map.getCenter());
  const perScreenPixel = (metres ?? 1) / 2 ** map.getZoom();
  const longest = SCALE_BAR_PIXELS * perScreenPixel;
  const power = 10 ** Math.floor(Math.log10(longest));
  const length = Number((power * [5, 2, 1].find((digit) => digit <= longest / power + 1e-9)).toPrecision(1));
  const inMetres = length >= 1000 ? `${length / 1000} km` : `${length} m`;
  byId("scale-text").textContent = metres === null ? `${length} pixels` : inMetres;
  byId("scale-bar").style.width = `${length / perScreenPixel}px`;
}

// The chosen place, in both dates side by side

async function drawDetail() {
  const detail = display.detail;
  if (!detail || !hasImages) return;
  const [top, bottom, left, right] = detail.box;
  const perCol = Math.max(Math.floor(DETAIL_SIDE / Math.max(bottom - top, right - left)), 1);
  const perRow = perCol * data.place.aspect;
  const height = Math.round((bottom - top) * Math.abs(perRow));
  const view = { width: (right - left) * perCol, height, col: left, row: perRow > 0 ? top : bottom, perCol, perRow };
  const drawing = (detail.drawing = {});
  for (const date of [0, 1]) {
    const canvas = newCanvas(view.width, view.height);
    const context = canvas.getContext("2d");
    await drawDate(context, view, display.colours, date);
    if (detail.pixel) drawCrosshair(context, view, detail.pixel);
    else if (classesShown() && byId("opacity").value > 0) await drawClasses(context, view, 0, true);
    if (display.detail.drawing !== drawing) return;  // something else was chosen meanwhile
    const shown = Object.assign(byId(`detail-${date}`), { width: view.width, height: view.height });
    shown.getContext("2d").drawImage(canvas, 0, 0);
    shown.dataset.box = detail.box;
  }
}

/** Show a box in both dates, and frame it in the map, which moves to `surroundings`. */
function showDetail(detail, surroundings) {
  display.detail = detail;
  byId("detail").hidden = !hasImages;
  drawDetail();
  map.invalidateSize();
  map.fitBounds(surroundings, { animate: false });
  frame.setBounds(boundsOf(detail.box)).addTo(map);
}

function showPoint([row, col]) {
  const side = Math.min(data.points.side ?? POINT_SIDE, POINT_SIDE);
  const [top, left] = [row, col].map((position) => position - Math.floor(side / 2));
  const box = [top, top + side, left, left + side];
  showDetail({ box, pixel: [row, col] }, boundsOf(box).pad(1));
  showCoordinates({ lat: row + 0.5, lng: col + 0.5 });
}

function listRegions() {
  if (data.regions.length === 0) {
    byId("region-list").replaceChildren(element("p", "Nothing is mapped as changed."));
    return;
  }
  byId("region-headings").append(element("th", "No."), ...data.regions[0].facts.map(([heading]) => element("th", heading)));
  data.regions.forEach((region, index) => {
    const row = element("tr");
    const button = element("button", index + 1);
    button.setAttribute("aria-label", `Show region ${index + 1}`);
    row.append(element("td"), ...region.facts.map(([, value]) => element("td", value)));
    row.firstChild.append(button);
    row.onclick = () => {
      for (const other of byId("regions").children) other.classList.toggle("chosen", other === row);
      showDetail({ box: region.chip }, boundsOf(region.box).extend(boundsOf(region.chip)));
      byId("detail").scrollIntoView({ block: "nearest" });
    };
    byId("regions").append(row);
  });
}

// The controls

function showLegend() {
  const { classes, colours } = data.maps[display.variable];
  const entries = classes.map((name, code) => [name, colours[code]]).slice(1);
  byId("legend").replaceChildren(...[...entries, ["not mapped", data.notMapped]].map(([name, colour]) => {
    const swatch = element("span", "", "swatch");
    swatch.style.background = `rgb(${colour})`;
    const item = element("li");
    item.append(swatch, name);
    return item;
  }));
}

function fillChoice(id, titles, chosen) {
  byId(id).append(...titles.map((title) => element("option", title)));
  byId(`${id}-control`).hidden = titles.length === 0;
  byId(id).onchange = () => {
    display[id] = byId(id).selectedIndex;
    chosen();
  };
}

function redrawClasses() {
  classLayer.redraw();
  showLegend();
  drawDetail();
}

function startControls() {
  fillChoice("colours", data.colours, () => {
    dateLayers.forEach((layer) => layer.redraw());
    drawDetail();
  });
  fillChoice("variable", data.maps.map(({ title }) => title), redrawClasses);
  const opacity = byId("opacity");
  opacity.value = hasImages ? 60 : 100;
  opacity.oninput = () => classLayer.setOpacity(opacity.value / 100);
  opacity.onchange = drawDetail;
  opacity.oninput();
  byId("outline").checked = false;  // a browser may restore the controls after a reload
  byId("outline").onchange = () => {
    display.outlines = byId("outline").checked;
    opacity.value = display.outlines || !hasImages ? 100 : 60;
    opacity.oninput();
    redrawClasses();
  };
  byId("reveal").checked = false;
  byId("reveal-control").hidden = classesShown();
  byId("reveal").onchange = () => {
    document.body.classList.toggle("blind", !byId("reveal").checked);
    redrawClasses();
  };
  showLegend();
}

for (const date of [0, 1]) {
  Object.assign(byId(`date-${date}`), { textContent: data.dates[date] ?? "", hidden: !hasImages });
  byId(`detail-title-${date}`).textContent = data.dates[date] ?? "";
}
byId("map").classList.toggle("plain", !hasImages);
byId("swipe").hidden = !hasImages;
byId("hidden-legend").hidden = !data.pictures.some((picture) => picture.hidden.some(Boolean));
if (data.factor > 1) {
  byId("resolution").textContent =
    `Listed regions and points are at full resolution. The rest is reduced ${data.factor} times, so changes look larger.`;
}
if (hasImages) startSwipe();
startControls();
listRegions();
map.on("mousemove click", (event) => showCoordinates(event.latlng));
map.on("moveend", () => {
  showScale();
  showCoordinates(map.getCenter());
});
map.fire("moveend");
if (data.points) startLabelling(data.points, showPoint, () => Boolean(display.detail.pixel));
