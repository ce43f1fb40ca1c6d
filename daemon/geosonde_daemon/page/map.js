// Drawing the map: tiles, coasts, barbs, and what the user has picked.

import { toPixel } from "./projection.js";

const TILE = 464, BARB = 26;
const readTile = async (response) => createImageBitmap(await response.blob());
const readJson = (response) => response.json();

/** Coasts and borders, each as short pieces with their bounds, so that those out of view cost nothing. */
async function readLines(response) {
  const numbers = new Float32Array(await response.arrayBuffer()), split = 1 + 2 * numbers[0];
  return [numbers.subarray(1, split), numbers.subarray(split)].map((points) => {
    const pieces = [];
    for (let start = 0; start < points.length; start += 400) {
      const piece = { path: new Path2D(), left: Infinity, right: -Infinity, top: Infinity, bottom: -Infinity };
      for (let at = start; at <= start + 400 && at < points.length; at += 2) {
        const x = points[at], y = points[at + 1];
        if (Number.isNaN(x)) continue;
        piece.path[at === start || Number.isNaN(points[at - 2]) ? "moveTo" : "lineTo"](x, y);
        [piece.left, piece.right] = [Math.min(piece.left, x), Math.max(piece.right, x)];
        [piece.top, piece.bottom] = [Math.min(piece.top, y), Math.max(piece.bottom, y)];
      }
      pieces.push(piece);
    }
    return pieces;
  });
}

export class MapView {
  constructor(canvas, cache) {
    Object.assign(this, { canvas, cache, pen: canvas.getContext("2d"), grid: null, camera: null });
  }

  /** The camera as [column, row, screen pixels to an image pixel]; without one, the whole region fits. */
  get view() {
    const { columns, rows } = this.grid;
    return this.camera ?? [columns / 2, rows / 2, Math.min(this.canvas.clientWidth / columns, this.canvas.clientHeight / rows) || 1];
  }

  toScreen(column, row) {
    const [x, y, zoom] = this.view;
    return [(column - x) * zoom + this.canvas.clientWidth / 2, (row - y) * zoom + this.canvas.clientHeight / 2];
  }

  fromScreen(left, top) {
    const [x, y, zoom] = this.view;
    return [x + (left - this.canvas.clientWidth / 2) / zoom, y + (top - this.canvas.clientHeight / 2) / zoom];
  }

  /** The camera after a pan of so many screen pixels, and a zoom about a point of the screen. */
  moved(right, down, factor = 1, about = this.toScreen(...this.view)) {
    const [x, y, zoom] = this.view, [column, row] = this.fromScreen(...about);
    const next = Math.min(Math.max(zoom * factor, 0.04), 40), within = (value, most) => Math.min(Math.max(value, 0), most);
    const centre = (old, fixed, shift) => fixed + ((old - fixed) * zoom - shift) / next;
    return [within(centre(x, column, right), this.grid.columns), within(centre(y, row, down), this.grid.rows), next];
  }

  get #level() {
    return Math.min(Math.max(Math.floor(-Math.log2(this.view[2]) + 0.25), 0), 5);
  }

  /** The tiles in view of a frame. Asking for them starts their loading. */
  tiles(frame, level = this.#level, fetch = true) {
    const side = TILE << level, found = [];
    const [left, top] = this.fromScreen(0, 0), [right, bottom] = this.fromScreen(this.canvas.clientWidth, this.canvas.clientHeight);
    for (let row = Math.max(Math.floor(top / side), 0); row * side < Math.min(bottom, this.grid.rows); row++) {
      for (let column = Math.max(Math.floor(left / side), 0); column * side < Math.min(right, this.grid.columns); column++) {
        const entry = this.cache.get("api/view/tile", { ...frame.query, level, row, column }, readTile, { fetch });
        found.push({ ...entry, x: column * side, y: row * side, scale: 1 << level });
      }
    }
    return found;
  }

  winds(frame) {
    return frame.winds ? this.cache.get("api/view/winds", frame.winds, readJson) : { value: null };
  }

  isLoaded(frame) {
    return [...this.tiles(frame), this.winds(frame)].every((entry) => "value" in entry || entry.error);
  }

  /** Draw a frame, and return the first error among its parts. */
  draw(frame, { bands, limits, point, line, crosshair, outlineQuery }) {
    const { canvas, pen } = this, density = devicePixelRatio, zoom = this.view[2];
    [canvas.width, canvas.height] = [canvas.clientWidth * density, canvas.clientHeight * density];
    const tiles = this.tiles(frame), [left, top] = this.toScreen(0, 0), winds = this.winds(frame);
    pen.setTransform(density * zoom, 0, 0, density * zoom, density * left, density * top);
    const standIns = tiles.every((tile) => tile.value) ? [] : [5, 4, 3, 2, 1].flatMap((level) => this.tiles(frame, level, false));
    for (const { value, x, y, scale } of [...standIns, ...tiles]) {
      pen.imageSmoothingEnabled = zoom * scale < 2;
      if (value) pen.drawImage(value, x, y, value.width * scale + 0.5 / zoom, value.height * scale + 0.5 / zoom);
    }
    this.#drawLines(outlineQuery);
    pen.setTransform(density, 0, 0, density, 0, 0);
    if (winds.value) this.#drawBarbs(winds.value, bands, limits);
    this.#drawPicks(point, line, crosshair);
    return [...tiles, winds].find((entry) => entry.error)?.error;
  }

  #drawLines(query) {
    const { pen, canvas } = this, zoom = this.view[2], at = (level, fetch) => this.cache.get("api/view/lines", { ...query, level }, readLines, { fetch }).value;
    const [coasts, borders] = at(zoom > 0.9 ? 0 : 1, true) ?? at(1, false) ?? [[], []];
    const [left, top] = this.fromScreen(0, 0), [right, bottom] = this.fromScreen(canvas.clientWidth, canvas.clientHeight);
    const weight = Math.min(0.5 + zoom, 1) / zoom;
    pen.lineJoin = "round";
    for (const [pieces, colour, width] of [[borders, "#ffffff55", 1.8], [borders, "#000000a0", 0.7], [coasts, "#ffffff99", 2.4], [coasts, "#000", 1.1]]) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width * weight });
      for (const piece of pieces) {
        if (piece.right >= left && piece.left <= right && piece.bottom >= top && piece.top <= bottom) pen.stroke(piece.path);
      }
    }
  }

  /** The best wind of each small square: a flag for 50 knots, a feather for 10 and half of one for 5. */
  #drawBarbs(winds, bands, limits) {
    const { pen, canvas } = this, taken = new Set(), paths = bands.map(() => new Path2D()), cell = BARB / this.view[2];
    winds.column.forEach((column, index) => {
      const [x, y] = this.toScreen(column, winds.row[index]), key = `${Math.floor(column / cell)} ${Math.floor(winds.row[index] / cell)}`;
      if (x < -BARB || y < -BARB || x > canvas.clientWidth + BARB || y > canvas.clientHeight + BARB || taken.has(key)) return;
      taken.add(key);
      const barb = new Path2D(`M0 0H${BARB}`), fives = Math.round(winds.knots[index] / 5);
      let end = BARB - (fives === 1 ? 4 : 0);
      for (let left = fives; left > 0; end -= left >= 10 ? 6 : 4, left -= left >= 10 ? 10 : 2) {
        barb.addPath(new Path2D(left >= 10 ? `M${end} 0l1 10l-6 -10z` : `M${end} 0l${left > 1 ? "3 10" : "1.5 5"}`));
      }
      const band = limits.filter((limit) => winds.pressure[index] > limit).length;
      paths[band].addPath(barb, new DOMMatrix().translate(x, y).rotate((winds.angle[index] * 180) / Math.PI).scale(1, winds.side[index]));
    });
    paths.forEach((each, band) => {
      this.#outlined(each, bands[band]);
      pen.fillStyle = bands[band];
      pen.fill(each);
    });
  }

  #drawPicks(point, line, crosshair) {
    const screen = (lat, lon) => this.toScreen(...toPixel(this.grid, lat, lon)), shapes = new Path2D();
    const ends = [point, line?.slice(0, 2), line?.slice(2)].filter((place) => place?.length).map((place) => screen(...place));
    for (const [x, y] of ends) {
      shapes.moveTo(x + 6, y);
      shapes.arc(x, y, 6, 0, 2 * Math.PI);
    }
    if (line?.length === 4) shapes.addPath(new Path2D(`M${ends.at(-2)}L${ends.at(-1)}`));
    if (crosshair) shapes.addPath(new Path2D(`M${this.toScreen(...this.view)}m-12 0h24m-12 -12v24`));
    this.#outlined(shapes, "#fff");
    Object.assign(this.pen, { font: "bold 15px system-ui", fillStyle: "#fff" });
    (line ? ends : []).forEach(([x, y], index) => {
      this.pen.strokeText("AB"[index], x + 9, y - 8);
      this.pen.fillText("AB"[index], x + 9, y - 8);
    });
  }

  #outlined(shape, colour) {
    for (const [strokeStyle, lineWidth] of [["#000", 3.6], [colour, 1.5]]) {
      Object.assign(this.pen, { strokeStyle, lineWidth });
      this.pen.stroke(shape);
    }
    Object.assign(this.pen, { strokeStyle: "#000", lineWidth: 3 });
  }
}
