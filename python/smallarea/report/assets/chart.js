// Draws a chart that charts.py describes.

// The range of some arrays, with round ticks. `place` maps a value to a share of the axis.
function axis(arrays, { percent, log, fromZero, ticks: wanted, style }) {
  const forward = log ? Math.log10 : (value) => value;
  let low = fromZero ? 0 : Infinity, high = -Infinity;
  for (const values of arrays) {
    for (const value of values) {
      const at = forward(value);
      if (Number.isFinite(at)) [low, high] = [Math.min(low, at), Math.max(high, at)];
    }
  }
  if (!(low <= high)) [low, high] = [0, 1];
  const margin = 0.04 * (high - low) || 0.05 * Math.abs(high) || 0.01;
  [low, high] = [fromZero ? 0 : low - margin, high + margin];
  const rough = (high - low) / wanted, power = 10 ** Math.floor(Math.log10(rough));
  let step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= 0.8 * rough);
  if (log || arrays.whole) step = Math.max(1, Math.round(step));
  const ticks = [];
  for (let at = Math.ceil(low / step); at * step <= high && ticks.length < 40; at++) {
    const value = log ? 10 ** (at * step) : at * step;
    const unit = (log ? value : step) * (percent ? 100 : 1);
    const decimals = clamp(-Math.floor(Math.log10(unit) + 1e-9), 0, 20);
    ticks.push({ value, text: style === "years" ? String(value) : formatNumber(style ? Math.abs(value) : value, { decimals, percent }) });
  }
  return { ticks, place: (value) => (forward(value) - low) / (high - low) };
}

function shorten(pen, text, width) {
  while (text.length > 2 && pen.measureText(text).width > width) text = `${text.slice(0, -2)}\u2026`;
  return text;
}

class Chart {
  // `chart.describe(layer, at)` may give the title and lines of a point's tooltip.
  constructor(parent, chart) {
    this.chart = chart;
    this.canvas = element("canvas", { role: "img", ariaLabel: `${chart.y_label} against ${chart.x_label}` });
    this.overlay = element("canvas", { className: "overlay", ariaHidden: "true" });
    const named = chart.layers.filter((layer) => layer.label);
    const figure = element("figure");
    if (chart.title) figure.append(element("h3", {}, chart.title));
    figure.append(element("div", { className: "frame" }, this.canvas, this.overlay));
    if (named.length) {
      figure.append(element("ul", { className: "legend" }, ...named.map((layer) => legendEntry(layer.label, layer))));
    }
    if (chart.caption) figure.append(element("figcaption", { className: "small" }, chart.caption));
    parent.append(figure);
    onHover(this.overlay, (event) => this.point(event), () => this.mark());
  }

  draw() {
    const { pen, width, height } = prepare(this.canvas), { layers, rows, percent, log, downward } = this.chart;
    const options = (name, ticks) => ({ percent: percent.includes(name), log: log.includes(name), ticks });
    const xs = Object.assign(layers.map((layer) => layer.x), { whole: this.chart.whole });
    const across = axis(xs, { ...options("x", width / 90), fromZero: rows.length > 0, style: this.chart.ticks });
    const ys = layers.flatMap((layer) => [layer.y, ...(layer.ends ?? [])]);
    const up = rows.length
      ? { ticks: rows.map((text, value) => ({ value, text: shorten(pen, text, 110) })), place: (at) => 1 - (at + 0.5) / rows.length }
      : axis(Object.assign(ys, { whole: downward }), options("y", height / 55));
    if (downward) up.ticks = up.ticks.map((tick) => (tick.value ? tick : { value: 1, text: "1" }));
    const left = Math.max(0, ...up.ticks.map((tick) => pen.measureText(tick.text).width)) + (rows.length ? 10 : 30);
    const box = (this.box = { left, right: width - 14, top: 8, bottom: height - 40 });
    this.x = (value) => box.left + across.place(value) * (box.right - box.left);
    this.y = (value) => box.bottom - (downward ? 1 - up.place(value) : up.place(value)) * (box.bottom - box.top);
    this.drawAxes(pen, across, up, height);
    const marks = layers.reduce((sum, layer) => sum + layer.x.length, 0);
    layers.forEach((layer, at) => {
      pen.save();
      pen.fillStyle = pen.strokeStyle = layer.color;
      this[layer.kind](pen, layer, marks, at);
      pen.restore();
    });
  }

  drawAxes(pen, across, up, height) {
    const { left, right, top, bottom } = this.box, isBars = this.chart.rows.length > 0;
    const rule = (...rectangle) => {
      pen.fillStyle = COLORS.grid;
      pen.fillRect(...rectangle);
      pen.fillStyle = COLORS.muted;
    };
    rule(left, bottom, right - left, 1);
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const { value, text } of up.ticks) {
      if (!isBars) rule(left, Math.round(this.y(value)), right - left, 1);
      pen.fillText(text, left - 6, this.y(value));
    }
    pen.textAlign = "center";
    for (const { value, text } of across.ticks) {
      if (this.chart.whole && value < 1) continue;
      rule(Math.round(this.x(value)), isBars ? top : bottom, 1, isBars ? bottom - top : 5);
      pen.fillText(text, Math.min(this.x(value), right + 13 - pen.measureText(text).width / 2), bottom + 14);
    }
    const half = pen.measureText(this.chart.x_label).width / 2;
    pen.fillText(this.chart.x_label, Math.min((left + right) / 2, right + 13 - half), height - 8);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(this.chart.y_label, -(top + bottom) / 2, 8, height);
    pen.restore();
  }

  dot(pen, x, y, radius) {
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
  }

  points(pen, { x, y }, marks) {
    pen.globalAlpha = marks > 300 ? 0.4 : 0.7;
    x.forEach((_, at) => this.dot(pen, this.x(x[at]), this.y(y[at]), marks > 300 ? 2 : 3));
  }

  line(pen, { x, y, kind }) {
    pen.lineWidth = kind === "guide" ? 1 : 2;
    pen.beginPath();
    x.forEach((_, at) => pen.lineTo(this.x(x[at]), this.y(y[at])));
    pen.stroke();
  }

  area(pen, { x, y }) {
    pen.globalAlpha = 0.6;
    pen.beginPath();
    x.forEach((_, at) => pen.lineTo(this.x(x[at]), this.y(y[at])));
    pen.fill();
  }

  guide(pen, layer) {
    pen.setLineDash([5, 4]);
    this.line(pen, layer);
  }

  bars(pen, { x, y }, _, position) {
    const { layers, rows } = this.chart, start = this.box.left;
    const thickness = Math.min(18, (0.75 * (this.box.bottom - this.box.top)) / rows.length / layers.length);
    const offset = (position - layers.length / 2) * thickness;
    x.forEach((value, at) => {
      pen.fillRect(start, this.y(y[at]) + offset, Math.max(1, this.x(value) - start), thickness - 1);
    });
  }

  // With many areas to a pixel, the intervals blend into a band.
  intervals(pen, { x, y, ends: [low, high] }, marks) {
    const room = (this.box.right - this.box.left) / marks, thickness = clamp(0.45 * room, 1, 3);
    pen.globalAlpha = clamp(0.9 * room, 0.04, 0.5);
    x.forEach((rank, at) => {
      const top = Math.max(this.box.top, this.y(high[at])), foot = Math.min(this.box.bottom, this.y(low[at]));
      pen.fillRect(this.x(rank) - thickness / 2, top, thickness, foot - top);
    });
    pen.globalAlpha = 1;
    if (room < 1) pen.fillStyle = COLORS.ink;
    x.forEach((rank, at) => {
      if (room < 1) pen.fillRect(this.x(rank) - 0.75, this.y(y[at]) - 0.75, 1.5, 1.5);
      else this.dot(pen, this.x(rank), this.y(y[at]), clamp(0.35 * room, 1.5, 3.5));
    });
  }

  nearest(event) {
    let best = { distance: 30 };
    for (const layer of this.chart.layers.filter((one) => one.names || one.ends)) {
      layer.x.forEach((value, at) => {
        const dx = this.x(value) - event.offsetX, dy = this.y(layer.y[at]) - event.offsetY;
        const distance = layer.ends ? Math.abs(dx) : Math.hypot(dx, dy);
        if (distance < best.distance) best = { distance, layer, at };
      });
    }
    return best;
  }

  point(event) {
    const { layer, at } = this.nearest(event), { chart } = this;
    this.mark(layer, at);
    if (!layer) return tooltip.hide();
    if (chart.describe) return tooltip.show(event, ...chart.describe(layer, at));
    const show = (name) => name === "x" && chart.ticks === "years" ? String(layer.x[at]) : formatNumber(layer[name][at], chart.percent.includes(name) && { decimals: 1, percent: true });
    const lines = layer.kind === "bars" ? [[layer.label, show("x")]] : [[chart.x_label, show("x")], [chart.y_label, show("y")]];
    tooltip.show(event, layer.names[at], lines);
  }

  mark(layer, at) {
    const { pen } = prepare(this.overlay);
    if (!layer || layer.kind === "bars") return;
    pen.fillStyle = COLORS.ink;
    const x = this.x(layer.x[at]);
    this.dot(pen, x, this.y(layer.y[at]), 4.5);
    if (!layer.ends) return;
    const [foot, top] = layer.ends.map((end) => this.y(end[at]));
    pen.fillRect(x - 1, top, 2, foot - top);
  }
}
