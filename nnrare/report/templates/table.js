"use strict";
// Sorts, filters and pages the table of results. A row is its cells, then the logarithm of its risk, and its colour.
const byId = (id) => document.getElementById(id);
const rows = JSON.parse(byId("rows").textContent);
const table = byId("results");
const heads = [...table.tHead.rows[0].cells];
const pageRows = Number(table.dataset.pageRows);
const collator = new Intl.Collator("en", { numeric: true });
const [PROBABILITY, INTERVAL, STATUS, RISK, TONE] = [4, 5, 6, 9, 10];
let shown = rows;
let first = 0;

function draw() {
  const page = shown.slice(first, first + pageRows);
  table.tBodies[0].replaceChildren();
  for (const row of page) {
    const line = table.tBodies[0].insertRow();
    for (const column of heads.map((head) => Number(head.dataset.column))) {
      const text = line.insertCell().appendChild(document.createElement("span"));
      text.textContent = row[column];
      if (column === STATUS) text.className = `status ${row[column]}`;
      if (column === PROBABILITY) text.className = `risk ${row[TONE]}`;
      if (column === INTERVAL) text.className = "unbroken";
    }
  }
  const [from, to, all] = [first + 1, first + page.length, shown.length].map((count) => count.toLocaleString("en"));
  byId("position").textContent = page.length ? `${from} to ${to} of ${all}` : "no results match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + pageRows >= shown.length;
}

function filter() {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matches = (row) => row.slice(0, RISK).some((cell) => String(cell).toLowerCase().includes(wanted));
  shown = wanted ? rows.filter(matches) : rows;
  first = 0;
  draw();
}

function sortBy(head) {
  const column = Number(head.dataset.column);
  const key = column === PROBABILITY || column === INTERVAL ? RISK : column;
  const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  heads.forEach((other) => other.removeAttribute("aria-sort"));
  head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  rows.sort((a, b) => sign * (typeof a[key] === "number" ? a[key] - b[key] : collator.compare(a[key], b[key])));
  filter();
}

function turn(pages) {
  first += pages * pageRows;
  draw();
}

heads.forEach((head) => head.addEventListener("click", () => sortBy(head)));
byId("filter").addEventListener("input", filter);
byId("previous").addEventListener("click", () => turn(-1));
byId("next").addEventListener("click", () => turn(1));
draw();
