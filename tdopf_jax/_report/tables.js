// Lets a reader sort, filter and save each table. Without it, the page still has every row.
"use strict";

const byWords = new Intl.Collator("en", { numeric: true }).compare;
const isNumber = (text) => /^-?[\d,]*\.?\d+$/.test(text);
const withoutCommas = (text) => text.replaceAll(",", "");

function made(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// A cell with no number goes last, in either direction.
function comparison(column, isText, sign) {
  const text = (row) => row.cells[column];
  if (isText) return (a, b) => sign * byWords(text(a), text(b));
  const value = (row) => parseFloat(withoutCommas(text(row)));
  return (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0;
}

function csvCell(text, isText) {
  if (!isText && (text === "-" || isNumber(text))) return text === "-" ? "" : withoutCommas(text);
  // A spreadsheet would run a cell that begins like a formula.
  const safe = /^\s*[=+@-]./s.test(text) ? `'${text}` : text;
  return `"${safe.replaceAll('"', '""')}"`;
}

function save(name, lines) {
  // With the byte-order mark, a spreadsheet reads it as UTF-8.
  const file = new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" });
  const link = made("a", { href: URL.createObjectURL(file), download: `${name}.csv` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function equip(section) {
  const body = section.querySelector("tbody");
  const heads = [...section.querySelectorAll("th")];
  const names = heads.map((head) => head.textContent);
  const isText = heads.map((head) => head.classList.contains("text"));
  const rows = [...body.rows].map((element) => {
    const cells = [...element.cells].map((cell) => cell.textContent);
    return { element, cells, words: cells.join("\n").toLowerCase() };
  });
  const count = made("output");
  const filter = made("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter" });
  const saving = made("button", { textContent: "Save as CSV" });
  const shown = () => {
    const words = filter.value.toLowerCase().split(/\s+/);
    return rows.filter((row) => words.every((word) => row.words.includes(word)));
  };

  function tally(size) {
    const all = `${rows.length.toLocaleString("en")} row${rows.length === 1 ? "" : "s"}`;
    count.value = size < rows.length ? `${size.toLocaleString("en")} of ${all}` : all;
  }

  function draw() {
    const [kept, fragment] = [shown(), new DocumentFragment()];
    body.replaceChildren();
    for (const row of kept) fragment.append(row.element);
    body.append(fragment);
    tally(kept.length);
  }

  heads.forEach((head, column) => {
    head.replaceChildren(made("button", { textContent: names[column] }));
    head.onclick = () => {
      const rises = head.ariaSort ? head.ariaSort === "descending" : isText[column];
      for (const other of heads) other.removeAttribute("aria-sort");
      head.setAttribute("aria-sort", rises ? "ascending" : "descending");
      rows.sort(comparison(column, isText[column], rises ? 1 : -1));
      draw();
    };
  });
  filter.oninput = draw;
  saving.onclick = () => {
    const lines = shown().map((row) => row.cells.map((text, k) => csvCell(text, isText[k])));
    const header = names.map((name) => csvCell(name, true));
    save(section.querySelector("h2").textContent, [header, ...lines]);
  };
  section.querySelector("header").append(count, filter, saving);
  tally(rows.length);
}

document.querySelectorAll("section").forEach(equip);
