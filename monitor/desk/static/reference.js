// The OpenAPI document, laid out for reading.

import { ask, latest } from "./api.js";
import { h, muted, panel, problem, show } from "./dom.js";
import { table, text } from "./table.js";

const titleOf = (name) => name.replace(/^Page_(?:Union_)?(.*)_$/, "Page of $1").replace("__", " or ").replace(/_$/, "");

function typeOf(schema) {
  if (schema.$ref) return titleOf(schema.$ref.split("/").at(-1));
  if (schema.anyOf) return schema.anyOf.map(typeOf).filter((each) => each !== "null").join(" or ");
  if (schema.items) return `list of ${typeOf(schema.items)}`;
  return schema.enum?.join(" | ") ?? schema.format ?? schema.type;
}

const prose = (words = "") => words.split("`").map((part, place) => (place % 2 ? h("code", null, part) : part));

const COLUMNS = [
  text("Field", (row) => h("code", null, row.name)),
  { title: "Type", kind: "prose", cell: (row) => typeOf(row.schema) },
  text("Default", (row) => (row.required ? muted("required") : JSON.stringify(row.schema.default))),
  { title: "Meaning", kind: "prose", cell: (row) => prose(row.schema.description) },
];
const fields = (schema) => Object.entries(schema.properties ?? {}).map(([name, each]) => ({ name, schema: each }));
const entry = (title, about, rows, ...more) =>
  h("details", null, h("summary", null, h("code", null, title), muted(prose(about))), rows.length > 0 && table(COLUMNS, rows), more);

function layout({ info, paths, components: { schemas } }) {
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, { description, parameters = [], requestBody, responses }]) => {
      const body = requestBody && typeOf(requestBody.content["application/json"].schema);
      const answer = responses[200].content["text/csv"] ? "CSV" : typeOf(responses[200].content["application/json"].schema);
      return entry(`${method.toUpperCase()} ${path}`, description, parameters,
        h("p", { class: "readout" }, body && `Takes ${body}. `, `Answers ${answer}.`));
    }));
  const shapes = Object.entries(schemas).map(([name, schema]) => entry(titleOf(name), schema.description, fields(schema)));
  const source = h("a", { href: "api/v1/openapi.json" }, "openapi.json");
  return [panel("Routes", [muted(info.description), h("span", { class: "gap" }), source], routes), panel("Shapes", null, shapes)];
}

export function reference() {
  const content = h("div", { class: "stack" });
  const load = latest(() => ask("openapi.json"), (answer) => show(content, layout(answer)), (error) => show(content, problem(error)));
  return { title: "API", content, refresh: () => content.querySelector("details") !== null || load() };
}
