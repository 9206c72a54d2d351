// A table as a CSV file, made in the page.

// A label that a spreadsheet would run gets an apostrophe, as in the files that a job writes.
function csvText(text) {
  const isFormula = /^(\s*[=@+-]|[\t\r])/.test(text) && !/^ *[+-]([\d,.]+([eE][+-]?\d+)?%?)? *$/.test(text);
  return text && `"${isFormula ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function csvCell(column, row) {
  if (!column) return "";
  if (column.labels) return csvText(cellText(column, row));
  const value = column.values[row];
  if (Number.isNaN(value)) return "";
  return String(column.values instanceof Float32Array ? Number(value.toPrecision(7)) : value);
}

// `parts()` gives lists of columns, which go one under another. It is called at the click.
function offerDownload(link, parts) {
  link.addEventListener("click", () => {
    const tables = parts(), keys = [...new Set(tables.flat().map((column) => column.key))];
    const lines = tables.flatMap((columns) => {
      const ordered = keys.map((key) => columns.find((column) => column.key === key));
      return range(lengthOf(columns[0])).map((row) => ordered.map((column) => csvCell(column, row)).join(","));
    });
    // The mark at the start tells Excel that this is UTF-8.
    const text = `\ufeff${[keys.map(csvText).join(","), ...lines].join("\r\n")}\r\n`;
    if (link.href.startsWith("blob:")) URL.revokeObjectURL(link.href);
    link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  });
}
