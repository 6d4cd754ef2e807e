// One account: its loans, its ratio over time, why, and its events.

import { all, ask, latest } from "./api.js";
import { ratioChart } from "./charts.js";
import * as column from "./columns.js";
import { count, counted, cushion, figure, finePercent, h, money, muted, name, panel, price, problem, redraw, show } from "./dom.js";
import { staleTag, state, tag, words } from "./dom.js";
import { eventList } from "./events.js";
import { grid, number, text } from "./table.js";
import { why } from "./why.js";

// The API lists no more of an account's calls than this.
const MOST_CALLS = 100;

function figures({ standing, calls, scope }) {
  const due = calls.map((call) => call.due).sort()[0];
  const short = calls.reduce((sum, call) => sum + call.shortfall, 0);
  return [
    due && figure("Top-up", money(standing.top_up), calls.length < MOST_CALLS ? `due ${due}; ${money(short)} short now` : "over many calls", "called"),
    figure("Ratio", finePercent(standing.ratio), `${finePercent(standing.required_ratio)} required next`),
    figure("Remaining margin", money(standing.remaining_margin), scope === "loan" ? "each loan is called alone" : "its loans are called together"),
    figure("Fall to call", cushion(standing.cushion), scope === "loan" ? "for its worst loan" : "in all its prices"),
    figure("Collateral", money(standing.collateral), "cash, shares and pledges"),
    figure("Debt", money(standing.debt), counted(standing.loans, "open loan")),
  ];
}

export function account(address) {
  const id = address.get("id") ?? "";
  let chosen = address.get("loan");
  const [heading, strip, plot, reasons, subject] = [h("h1", null, name(id)), h("dl", { class: "figures" }), h("div"), h("div"), muted()];

  function choose(loan) {
    chosen = loan;
    history.replaceState(null, "", `#/account?${new URLSearchParams({ id, loan })}`);
    loans.refresh();
    explain();
    if (scope.value) chart();
  }
  const loans = grid({
    title: "Loans",
    keep: false,
    columns: [
      text("Loan", (row) => h("button", { type: "button", class: "link", onclick: () => choose(row.loan) }, name(row.loan))),
      column.symbol,
      text("State", (row) => [state(row.state), row.ended && muted(` ${row.ended}`)]),
      text("Opened", (row) => row.opened),
      number("Days left", "days_left", count),
      number("Shares", "shares", count),
      number("Price", "price", price),
      number("Called at", "call_price", price, "The highest next close that calls it"),
      column.debt,
      column.ratio,
      column.required,
      text("Set by", (row) => [row.reason && words(row.reason), row.blind && tag("blind", "The model has seen no price so low")]),
      column.margin,
    ],
    current: (row) => row.loan === chosen,
    async load({ offset, limit }) {
      const detail = await ask("account", { id, offset, limit });
      chosen ??= detail.loans.items[0]?.loan;
      // At first the chart is of whatever a call is made on.
      if (!strip.dataset.drawn && detail.scope === "loan") scope.value = "loan";
      strip.dataset.drawn = "yes";
      show(heading, muted("Account"), name(id), state(detail.standing?.state ?? "ended"), detail.standing && staleTag(detail.standing));
      show(strip, detail.standing && figures(detail));
      return detail.loans;
    },
  });

  const scope = h("select", { "aria-label": "Chart of", onchange: () => chart() },
    h("option", { value: "" }, "Whole account"), h("option", { value: "loan" }, "Chosen loan"));
  const span = h("select", { "aria-label": "Period", onchange: () => chart() },
    [60, 250, 750].map((days) => h("option", { value: days, selected: days === 250 }, `Last ${days} days`)));
  const chart = latest(
    () => ask("history", { account: id, loan: scope.value && chosen, days: span.value }),
    ({ points }) => redraw(plot, ratioChart(points)),
    (error) => show(plot, problem(error)),
  );
  const explain = latest(
    async () => chosen && ask("loan", { id: chosen }),
    (loan) => {
      if (!loan) return;
      show(subject, "loan ", name(loan.loan));
      redraw(reasons, loan.why ? why(loan, loan.why) : h("p", { class: "empty" }, `Ended on ${loan.ended}. ${loan.text ?? ""}`));
    },
    (error) => show(reasons, problem(error)),
  );
  const events = eventList(id, 10);
  const chartPanel = panel("Ratio against required", [h("span", { class: "gap" }), scope, span], plot);
  const halves = h("div", { class: "halves" }, h("div", { class: "stack" }, chartPanel, events.element), panel("Why", subject, reasons));
  return {
    title: id,
    content: [heading, strip, loans.element, halves],
    refresh: async () => (await loans.refresh()) && all(chart, explain, events.refresh)(),
  };
}
