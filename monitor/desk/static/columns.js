// Columns that several tables share.

import { accountLink, count, counted, cushion, h, money, muted, name, percent, staleTag, state } from "./dom.js";
import { number, text } from "./table.js";

const symbols = ([first, ...more]) => [name(first), more.length > 0 && h("span", { class: "muted", title: more.join(", ") }, " …")];

export const account = text("Account", (row) => accountLink(row.account, row.loan), "account");
export const loan = text("Loan", (row) => (row.loan == null ? muted(counted(row.loans, "loan")) : name(row.loan)));
export const symbol = text("Symbol", (row) => [symbols(row.symbols ?? [row.symbol]), staleTag(row)], "symbol");
export const standing = text("State", (row) => state(row.state), "state");
export const loans = number("Loans", "loans", count);
export const debt = number("Debt", "debt", money);
export const ratio = number("Ratio", "ratio", percent, "Collateral over debt");
export const required = number("Required", "required_ratio", percent, "In force for the next trading day");
export const margin = number("Remaining margin", "remaining_margin", money);
export const fall = number("Fall to call", "cushion", cushion, "The fall in prices that uses up the remaining margin");
export const topUp = number("Top-up", "top_up", money, "What the call asked for");
export const shortfall = number("Short now", "shortfall", money, "What would restore it at this close");
export const due = { ...number("Due", "due", String, "Pay by this day's close"), kind: "number date" };
