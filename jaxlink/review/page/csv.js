// CSV, as spreadsheets write and read it.

// A spreadsheet would run text that starts like a formula, so it gets an apostrophe in front.
const FORMULA = /^'*\s*[=+\-@]/;

function toCsv(rows) {
  const field = (value) => {
    const text = FORMULA.test(value) ? `'${value}` : String(value);
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  return "\ufeff" + rows.map((row) => row.map(field).join(",") + "\r\n").join("");
}

// As objects by heading, from the bytes that this page or a spreadsheet saved.
function fromCsv(bytes) {
  const text = decoded(new Uint8Array(bytes)).replace(/^sep=.\r?\n/, "");
  const delimiter = text.match(/[,;\t]/)?.[0] ?? ",";
  const cell = new RegExp(`(?:"((?:[^"]|"")*)"|([^${delimiter}\\r\\n]*))(${delimiter}|\\r\\n|\\n|\\r|$)`, "g");
  const rows = [[]];
  for (const [, quoted, bare, end] of text.matchAll(cell)) {
    const value = quoted?.replaceAll('""', '"') ?? bare;
    rows.at(-1).push(value.startsWith("'") && FORMULA.test(value) ? value.slice(1) : value);
    if (end !== delimiter) rows.push([]);
  }
  const heading = rows.shift().map((name) => name.trim().toLowerCase());
  return rows.map((row) => Object.fromEntries(heading.map((name, at) => [name, (row[at] ?? "").trim()])));
}

function decoded(bytes) {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder("utf-16le").decode(bytes);
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}
