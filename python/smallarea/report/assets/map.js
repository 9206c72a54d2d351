// Maps of the same shapes that zoom, move and highlight together.

const UNITS = 1000, MOST_ZOOM = 512;

// A path and a bounding box for each shape, with y pointing down.
function buildShapes({ points, lengths, shape, area, size }) {
  const shapes = Array.from(area, (at) => (
    { area: at, path: new Path2D(), left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity }
  ));
  let at = 0;
  lengths.forEach((length, ring) => {
    const one = shapes[shape[ring]];
    for (let step = 0; step < length; step++, at += 2) {
      // Scaled up, since a canvas flattens paths that are tiny in their own units.
      const x = UNITS * points[at], y = UNITS * (size[1] - points[at + 1]);
      one.path[step ? "lineTo" : "moveTo"](x, y);
      one.left = Math.min(one.left, x);
      one.right = Math.max(one.right, x);
      one.top = Math.min(one.top, y);
      one.bottom = Math.max(one.bottom, y);
    }
    one.path.closePath();
  });
  return shapes;
}

function hatching(pen, scale) {
  const tile = element("canvas", { width: 12, height: 12 }), ink = tile.getContext("2d");
  ink.fillStyle = "#ffffff8c";
  ink.fillRect(0, 0, 12, 12);
  Object.assign(ink, { strokeStyle: "#56606b", lineWidth: 1.6 });
  ink.stroke(new Path2D("M-3 3L3 -3M0 12L12 0M9 15L15 9"));
  const pattern = pen.createPattern(tile, "repeat");
  pattern.setTransform(new DOMMatrix().scale(0.5 / scale));
  return pattern;
}

class Maps {
  // `describe(area)` gives the title and lines of an area's tooltip.
  constructor(outlines, describe) {
    this.shapes = buildShapes(outlines);
    this.size = outlines.size.map((side) => UNITS * side);
    this.describe = describe;
    this.probe = element("canvas").getContext("2d");
    this.view = { zoom: 1, x: this.size[0] / 2, y: this.size[1] / 2 };
    this.panels = [...document.querySelectorAll("#maps figure")].map((figure) => {
      const [canvas, overlay] = figure.querySelectorAll("canvas");
      canvas.parentNode.style.aspectRatio = clamp(this.size[0] / this.size[1], 0.85, 2);
      this.listen(figure, overlay);
      return { figure, canvas, overlay };
    });
  }

  listen(figure, overlay) {
    for (const button of figure.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => this.zoom(Number(button.dataset.zoom)));
    }
    overlay.addEventListener("dblclick", (event) => this.zoom(event.shiftKey ? 0.5 : 2, event));
    overlay.addEventListener("wheel", (event) => {
      // A plain wheel must go on scrolling the page. A pinch arrives with ctrlKey.
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(2 ** clamp(-event.deltaY / 100, -1, 1), event);
    }, { passive: false });
    overlay.addEventListener("pointerdown", (event) => {
      if (this.view.zoom === 1) return;
      this.grip = this.locate(event);
      overlay.setPointerCapture(event.pointerId);
    });
    overlay.addEventListener("lostpointercapture", () => (this.grip = null));
    onHover(overlay, (event) => (this.grip && event.type === "pointermove" ? this.hold(this.grip, event) : this.point(event)),
      () => this.highlight(-1));
  }

  get visible() {
    return this.panels.filter((panel) => !panel.figure.hidden);
  }

  // Pixels to a unit, and the place at the top left corner.
  get frame() {
    const { clientWidth: width, clientHeight: height } = (this.visible[0] ?? this.panels[0]).canvas, { zoom, x, y } = this.view;
    const scale = zoom * Math.min((width - 20) / this.size[0], (height - 20) / this.size[1]);
    return { scale, width, height, left: x - width / 2 / scale, top: y - height / 2 / scale };
  }

  locate({ offsetX, offsetY }) {
    const { scale, left, top } = this.frame;
    return [left + offsetX / scale, top + offsetY / scale];
  }

  zoom(factor, event) {
    const { width, height } = this.frame, pointer = event ?? { offsetX: width / 2, offsetY: height / 2 };
    const place = this.locate(pointer);
    this.view.zoom = clamp(this.view.zoom * factor, 1, MOST_ZOOM);
    find("#maps").classList.toggle("zoomed", this.view.zoom > 1);
    this.hold(place, pointer);
  }

  // Moves the view so that `place` lies under the pointer.
  hold(place, pointer) {
    const now = this.locate(pointer);
    ["x", "y"].forEach((name, at) => {
      const edge = this.size[at] / 2 / this.view.zoom;
      this.view[name] = clamp(this.view[name] + place[at] - now[at], edge, this.size[at] - edge);
    });
    tooltip.hide();
    this.pending ??= requestAnimationFrame(() => this.draw());
  }

  // `rowOf` gives each area's row in the series, or -1.
  show(shadings, rowOf) {
    this.rowOf = rowOf;
    this.panels.forEach((panel, at) => {
      const shading = (panel.shading = shadings[at]), { swatches, hatched, outlined } = shading;
      const numbers = swatches.map(() => 0);
      for (const swatch of shading.swatch) numbers[swatch]++;
      const entries = swatches.map(({ label, color }, swatch) => legendEntry(label, { color, number: numbers[swatch] }));
      const marks = Object.entries({ hatched, outlined }).filter(([, mark]) => mark);
      find(".legend", panel.figure).replaceChildren(
        ...entries.filter((_, swatch) => numbers[swatch]),
        ...marks.map(([className, mark]) => legendEntry(mark.label, { className, number: mark.rows.length })),
      );
      find("h2", panel.figure).textContent = shading.title;
      if (shading.note) find("#against").textContent = shading.note;
      panel.canvas.ariaLabel = `Map: ${shading.title}. The table has the same figures.`;
      panel.figure.hidden = Boolean(shading.sentence);
    });
    const flat = shadings.filter((shading) => shading.sentence);
    find("#flat").replaceChildren(...flat.map((shading) => element("p", {}, shading.sentence)));
    find("#map-help").hidden = !this.visible.length;
  }

  penFor(canvas, { scale, left, top }) {
    const { pen } = prepare(canvas);
    pen.scale(scale, scale);
    pen.translate(-left, -top);
    return pen;
  }

  draw() {
    this.pending = null;
    const { frame } = this, { scale, left, top } = frame;
    const right = left + frame.width / scale, bottom = top + frame.height / scale;
    const seen = this.shapes.filter((s) => s.right >= left && s.left <= right && s.bottom >= top && s.top <= bottom);
    for (const panel of this.visible) this.paint(this.penFor(panel.canvas, frame), panel.shading, seen, scale);
    this.highlight(-1);
  }

  paint(pen, { swatches, swatch, hatched, outlined }, seen, scale) {
    const rowOf = (shape) => (shape.area < 0 ? -1 : this.rowOf[shape.area]);
    const pixels = (shape) => scale * Math.max(shape.right - shape.left, shape.bottom - shape.top);
    const marked = (mark) => {
      const rows = new Set(mark?.rows ?? []);
      return seen.filter((shape) => rows.has(rowOf(shape)));
    };
    // A shape of a few pixels is drawn as its box: far quicker, and with no pale seams.
    const fill = (shape) => {
      if (pixels(shape) > 5) return pen.fill(shape.path);
      const pad = 0.3 / scale;
      pen.fillRect(shape.left - pad, shape.top - pad, shape.right - shape.left + 2 * pad, shape.bottom - shape.top + 2 * pad);
    };
    // Not grouped by color, or the last color would cover more than its share.
    let color = null;
    for (const shape of seen) {
      const wanted = (swatches[swatch[rowOf(shape)]] ?? swatches.at(-1)).color;
      if (wanted !== color) pen.fillStyle = color = wanted;
      fill(shape);
    }
    pen.fillStyle = hatching(pen, scale);
    marked(hatched).forEach(fill);
    Object.assign(pen, { strokeStyle: "#ffffffcc", lineWidth: 0.7 / scale });
    for (const shape of seen) if (pixels(shape) > 9) pen.stroke(shape.path);
    Object.assign(pen, { strokeStyle: COLORS.ink, lineWidth: (seen.length > 2000 ? 0.5 : 1.5) / scale });
    for (const shape of marked(outlined)) pen.stroke(shape.path);
  }

  point(event) {
    const [x, y] = this.locate(event);
    const shape = this.shapes.findLast((s) => (
      s.area >= 0 && s.left <= x && x <= s.right && s.top <= y && y <= s.bottom && this.probe.isPointInPath(s.path, x, y)
    ));
    this.highlight(shape?.area ?? -1);
    if (shape) tooltip.show(event, ...this.describe(shape.area));
    else tooltip.hide();
  }

  highlight(area) {
    const { frame } = this, shapes = area < 0 ? [] : this.shapes.filter((shape) => shape.area === area);
    for (const { overlay } of this.visible) {
      const pen = this.penFor(overlay, frame);
      for (const [strokeStyle, width] of [["#fff", 4.5], [COLORS.ink, 2]]) {
        Object.assign(pen, { strokeStyle, lineWidth: width / frame.scale });
        for (const shape of shapes) pen.stroke(shape.path);
      }
    }
  }
}
