// Makes the folded tables searchable and sortable. The page is complete without it.
const number = (text) => (/^<?-?[\d,.]+(e[+-]?\d+)?$/.test(text) ? Number(text.replace(/[<,]/g, "")) : NaN);
const words = new Intl.Collator(undefined, { numeric: true });
const MOST_PRINTED_ROWS = 200;

function sort(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const text = (row) => row.cells[heading.cellIndex].textContent;
  const order = (a, b) => (isNaN(number(a) - number(b)) ? words.compare(a, b) : number(a) - number(b));
  const rows = [...table.tBodies[0].rows];
  // Empty cells come last in either direction.
  rows.sort((a, b) => !text(a) - !text(b) || sign * order(text(a), text(b)));
  table.tBodies[0].append(...rows);
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function search(table, wanted) {
  const rows = [...table.tBodies[0].rows];
  for (const row of rows) {
    const text = [...row.cells].map((cell) => cell.textContent).join(" ");
    row.hidden = !text.toLowerCase().includes(wanted.trim().toLowerCase());
  }
  return `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
}

for (const fold of document.querySelectorAll("details")) {
  const table = fold.querySelector("table");
  const tools = fold.querySelector(".tools");
  tools.hidden = false;
  tools.querySelector("input").addEventListener("input", (event) => {
    tools.querySelector("output").textContent = search(table, event.target.value);
  });
  for (const heading of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sort(table, heading));
    heading.append(button);
  }
  let wasOpen;
  addEventListener("beforeprint", () => {
    wasOpen = fold.open;
    fold.open ||= table.rows.length <= MOST_PRINTED_ROWS;
  });
  addEventListener("afterprint", () => (fold.open = wasOpen));
}
