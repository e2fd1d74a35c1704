// Draw any window of the scene on a canvas, from the overview and from the chips at full resolution.

const data = JSON.parse(document.getElementById("data").textContent);
const [sceneRows, sceneCols] = data.shape;
const byId = (id) => document.getElementById(id);

/** Make an element. Its text is never read as markup. */
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function newCanvas(width, height) {
  return Object.assign(document.createElement("canvas"), { width, height });
}

const images = new Map();

/** Decode a picture when it is first needed. */
function loadImage(url) {
  if (url && !images.has(url)) {
    const image = new Image();
    images.set(url, new Promise((resolve) => Object.assign(image, { onload: () => resolve(image), src: url })));
  }
  return url ? images.get(url) : null;
}

/**
 * Draw one layer, whose URL in a picture `source` gives, on a new canvas.
 * A view has a `width` and `height`, the `col` and `row` at its corner, and screen pixels `perCol` and `perRow`.
 */
async function drawLayer(view, source) {
  const rowEnds = [view.row, view.row + view.height / view.perRow];
  const inView = ({ box: [top, bottom, left, right] }) =>
    left < view.col + view.width / view.perCol && right > view.col &&
    top < Math.max(...rowEnds) && bottom > Math.min(...rowEnds);
  const [overview, ...chips] = data.pictures;
  const chipsAddDetail = view.perCol * data.factor > 1.5;
  const pictures = [overview, ...(chipsAddDetail ? chips.filter(inView) : [])];
  const decoded = await Promise.all(pictures.map((picture) => loadImage(source(picture))));

  const canvas = newCanvas(view.width, view.height);
  const context = canvas.getContext("2d", { willReadFrequently: true });
  pictures.forEach((picture, index) => {
    const [top, bottom, left, right] = picture.box;
    const x = (col) => (col - view.col) * view.perCol;
    const y = (row) => (row - view.row) * view.perRow;
    context.save();
    // Clip to whole screen pixels, so that no seam shows between a chip and what lies under it.
    const [x0, x1] = [left, Math.min(right, sceneCols)].map(x).map(Math.round);
    const [y0, y1] = [top, Math.min(bottom, sceneRows)].map(y).map(Math.round);
    context.beginPath();
    context.rect(x0, y0, x1 - x0, y1 - y0);
    context.clip();
    context.clearRect(0, 0, view.width, view.height);
    if (decoded[index]) {
      context.setTransform(view.perCol, 0, 0, view.perRow, x(0), y(0));
      context.imageSmoothingEnabled = (view.perCol * (right - left)) / decoded[index].width < 1;
      context.drawImage(decoded[index], left, top, right - left, bottom - top);
    }
    context.restore();
  });
  return canvas;
}

function hatching(context) {
  const tile = newCanvas(8, 8);
  const pen = tile.getContext("2d");
  pen.fillStyle = "#e6e9ee";
  pen.fillRect(0, 0, 8, 8);
  pen.fillStyle = "#8e99a8";
  for (let step = 0; step < 8; step++) pen.fillRect(step, 7 - step, 2, 1);
  return context.createPattern(tile, "repeat");
}

/** Draw a date in some colours, with what is hidden in it hatched. */
async function drawDate(context, view, colours, date) {
  const photo = await drawLayer(view, (picture) => picture.photos[colours][date]);
  const hidden = await drawLayer(view, (picture) => picture.hidden[date]);
  const pen = hidden.getContext("2d");
  pen.globalCompositeOperation = "source-in";
  pen.fillStyle = hatching(pen);
  pen.fillRect(0, 0, view.width, view.height);
  context.drawImage(photo, 0, 0);
  context.drawImage(hidden, 0, 0);
}

/** Draw a class map, filled or as outlines. */
async function drawClasses(context, view, variable, asOutlines) {
  const margin = asOutlines ? 2 : 0;
  const grown = {
    ...view,
    width: view.width + 2 * margin,
    height: view.height + 2 * margin,
    col: view.col - margin / view.perCol,
    row: view.row - margin / view.perRow,
  };
  const classes = await drawLayer(grown, (picture) => picture.maps[variable]);
  if (asOutlines) keepRims(classes, margin);
  context.drawImage(classes, -margin, -margin);
}

/** Keep the pixels of a class that lie near another: the outermost white, to show on any ground. */
function keepRims(canvas, thickness) {
  const { width, height } = canvas;
  const context = canvas.getContext("2d");
  const image = context.getImageData(0, 0, width, height);
  const filled = new Uint32Array(image.data.buffer.slice(0));
  const rims = new Uint32Array(image.data.buffer).fill(0);
  const differs = (at, reach) => [1, -1, width, -width].some((step) => filled[at + reach * step] !== filled[at]);
  const isClass = (at) => filled[at] >>> 24 > 200;  // what is not mapped is more transparent
  for (let at = thickness * width; at < (height - thickness) * width; at++) {
    if (isClass(at)) {
      if (differs(at, 1) || differs(at, thickness)) rims[at] = filled[at] | 0xff000000;
    } else if (isClass(at - 1) || isClass(at + 1) || isClass(at - width) || isClass(at + width)) {
      rims[at] = 0xffffffff;
    }
  }
  context.putImageData(image, 0, 0);
}

/** Frame one pixel and point at it, without covering it. */
function drawCrosshair(context, view, [row, col]) {
  const x = (col + 0.5 - view.col) * view.perCol;
  const y = (row + 0.5 - view.row) * view.perRow;
  const reach = Math.max(view.perCol, Math.abs(view.perRow)) / 2 + 3;
  context.beginPath();
  context.rect(x - reach, y - reach, 2 * reach, 2 * reach);
  for (const [right, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    context.moveTo(x + right * (reach + 12), y + down * (reach + 12));
    context.lineTo(x + right * (reach + 40), y + down * (reach + 40));
  }
  for (const [colour, width] of [["#000", 5], ["#f0e442", 3]]) {
    Object.assign(context, { strokeStyle: colour, lineWidth: width });
    context.stroke();
  }
}
