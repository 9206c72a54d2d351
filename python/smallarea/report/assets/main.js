// Ties the parts to the chosen series.

const textColumn = (key, heading, labels, codes) => ({ key, heading, labels, codes });

// A series, unpacked when it is first chosen, with its areas' codes and names as columns.
function open(series) {
  if (series.rowOf) return series;
  unpack(series);
  series.area ??= Uint32Array.from(range(DATA.areas.length));
  series.rowOf = new Int32Array(DATA.areas.length).fill(-1);
  series.area.forEach((area, row) => (series.rowOf[area] = row));
  series.named = Object.fromEntries(series.columns.map((column) => [column.key, column]));
  series.labels = [textColumn("area", "Area", DATA.areas, series.area)];
  if (DATA.names) series.labels.push(textColumn("name", "Name", DATA.names, series.area));
  return series;
}

function describe(series, area) {
  const row = series.rowOf[area], name = DATA.names?.[area], code = DATA.areas[area];
  const title = name && name !== code ? `${name} (${code})` : code;
  if (row < 0) return [title, [["No estimate", ""]]];
  const lines = series.columns.filter(({ key }) => !["upper", "highest_rank", "lowest_rank"].includes(key)).map((column) => {
    const text = cellText(column, row);
    if (column.key === "rank") {
      const [high, low] = ["highest_rank", "lowest_rank"].map((key) => cellText(series.named[key], row));
      return [column.heading, high ? `${text} (${high} to ${low})` : text];
    }
    if (column.key !== "lower") return [column.heading, text];
    return [`${series.level} interval`, text && `${text} to ${cellText(series.named.upper, row)}`];
  });
  return [title, lines.filter(([heading, text]) => text && !(heading === "Status" && text === "ok"))];
}

// With `ofRanks`, the ranks' own intervals. Those are drawn downward, so that rank 1 is at the top.
function ranking(series, ofRanks) {
  const { estimate, lower, upper, reliability, rank, highest_rank, lowest_rank } = series.named, { values } = estimate;
  const [middle, foot, top] = ofRanks ? [rank, lowest_rank, highest_rank] : [estimate, lower, upper];
  const order = range(values.length).filter((row) => Number.isFinite(values[row])).sort((a, b) => values[a] - values[b]);
  const layers = Object.entries(COLORS.ratings).map(([rating, color]) => {
    const ranks = range(order.length).filter((at) => cellText(reliability, order[at]) === rating);
    const rows = ranks.map((at) => order[at]), pick = (column) => rows.map((row) => column?.values[row] ?? NaN);
    const x = ranks.map((at) => at + 1), ends = [pick(foot), pick(top)];
    return { kind: "intervals", label: capital(rating), color, rows, x, y: pick(middle), ends };
  });
  return {
    x_label: "Areas, from lowest to highest", y_label: `${ofRanks ? "Rank" : "Estimate"} and ${series.level} interval`,
    downward: ofRanks, percent: estimate.digits.percent && !ofRanks ? "y" : "", log: "", rows: [], whole: true,
    layers: layers.filter((layer) => layer.rows.length),
    describe: (layer, at) => describe(series, series.area[layer.rows[at]]),
  };
}

function addDetails({ title, note, open: isOpen, rows, columns }) {
  const size = element("span", { className: "small" }, `${count(rows)} ${rows === 1 ? "row" : "rows"}`);
  const details = element("details", { open: isOpen }, element("summary", {}, title, size));
  if (note) details.append(element("p", { className: "small" }, note));
  const link = element("a", { href: "#details", download: `${title}.csv`, className: "small screen" }, "Download (CSV)");
  offerDownload(link, () => [unpack(columns)]);
  const fill = () => {
    new Table(details, { isBrief: true }).show(unpack(columns));
    details.append(link);
  };
  if (isOpen) fill();
  else details.addEventListener("toggle", fill, { once: true });
  find("#tables").append(details);
}

let current = null, charts = [];
const maps = DATA.outlines && new Maps(unpack(DATA.outlines), (area) => describe(current, area));
const table = DATA.series.length && new Table(find("#estimates"), {
  onPoint: (row) => maps?.highlight(row < 0 ? -1 : current.area[row]),
});

if (table) {
  offerDownload(find("#download"), () => DATA.series.map(open).map(({ label, labels, columns, area }) => (
    [...labels, textColumn("indicator", "", [label], new Uint8Array(area.length)), ...columns]
  )));
}

function showEvidence() {
  const others = new Set(DATA.series.map((series) => series.subject));
  others.delete(current?.subject);
  for (const row of document.querySelectorAll(".checks tbody tr")) {
    row.hidden = others.has(row.dataset.subject) && row.dataset.verdict !== "doubt";
  }
  const shown = DATA.charts.filter((chart) => !others.has(chart.subject));
  const needsName = !current && new Set(shown.map((chart) => chart.subject)).size > 1;
  find("#charts")?.replaceChildren();
  return shown.map(unpack).map((chart) => (
    new Chart(find("#charts"), needsName ? { ...chart, title: `${chart.title}: ${chart.subject}` } : chart)
  ));
}

const years = DATA.years.map((chart) => new Chart(find("#year-charts"), unpack(chart)));

function draw() {
  maps?.draw();
  for (const chart of [...years, ...charts]) chart.draw();
}

function choose(at) {
  current = DATA.series[at] && open(DATA.series[at]);
  charts = showEvidence();
  if (current) {
    find("#shown").textContent = current.label;
    find("#contrast").textContent = current.contrast;
    table.show([...current.labels, ...current.columns]);
    maps?.show(current.maps, current.rowOf);
    for (const place of document.querySelectorAll("#ranked, #ranks")) {
      place.replaceChildren();
      charts.push(new Chart(place, ranking(current, place.id === "ranks")));
    }
  }
  draw();
}

DATA.tables.forEach(addDetails);
find("#series")?.addEventListener("change", (event) => choose(event.target.selectedIndex));
choose(find("#series")?.selectedIndex ?? 0);

let drawnWidth = find("main").clientWidth;
new ResizeObserver(() => {
  if (drawnWidth === find("main").clientWidth) return;
  drawnWidth = find("main").clientWidth;
  draw();
}).observe(find("main"));
