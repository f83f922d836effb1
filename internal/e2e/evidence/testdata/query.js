// Runs the SQL on standard input in DuckDB, and prints each row as a line of values.
const { DuckDBInstance } = require("@duckdb/node-api");

async function main() {
  const database = await DuckDBInstance.create(":memory:", { autoinstall_known_extensions: "false" });
  const connection = await database.connect();
  const result = await connection.runAndReadAll(require("node:fs").readFileSync(0, "utf8"));
  for (const row of result.getRowsJS()) {
    console.log(row.map((value) => (value instanceof Date ? value.toISOString() : String(value))).join("|"));
  }
}

main();
