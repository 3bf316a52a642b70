// The state of the server and its brokers, and the login.

import { sampler, samplerAddress } from "../address.js";
import { Refusal, ask } from "../api.js";
import { h } from "../dom.js";
import { age, bar, count, percent, text } from "../format.js";

export const isListOfSamplers = (status) => status.lists_samplers && sampler() === null;

/** The list of samplers has each one's problem in its row, and the whole page warns only if all have one. */
const isCutOff = (status) => !status.connected && status.unreadable === status.samplers;
const isLoading = (status) => status.loading && !isCutOff(status);

export function statusBar({ status, reachable, paused }, pause) {
  if (!status) return null;
  const [kind, word] =
    !reachable || isCutOff(status) ? ["away", "Disconnected"]
    : paused ? ["still", "Paused"]
    : isLoading(status) ? ["still", "Loading"]
    : ["live", "Live"];
  const title = paused ? "Follow new samples again" : "Hold the page still";
  return [
    h("span.sampler", null, isListOfSamplers(status) ? "Samplers"
      : status.lists_samplers ? h("a", { href: samplerAddress() }, text(status.sampler)) : status.sampler),
    h("a.quiet", { href: "openapi.json" }, "API"),
    h(`button.pill.${kind}`, { type: "button", title, "aria-pressed": String(paused), onclick: pause }, word),
  ];
}

export function banner({ status, reachable }) {
  const kept = status?.published_at ? ["These are the last samples, published ", age(status.published_at), ". "] : "";
  if (!reachable) {
    return h("p.banner.warning", null, h("strong", null, "The server is not answering. "), kept,
      "Check that kreservoir is still running. This page keeps trying.");
  }
  if (status && isCutOff(status)) {
    return h("p.banner.warning", null, h("strong", null, "Kafka cannot be read. "), kept, status.problem);
  }
  if (!status || !isLoading(status)) return null;
  return h("p.banner", null, h("strong", null, `Loading${status.progress === null ? "" : `, ${percent(status.progress)}`}. `),
    status.messages > 0 && `${count(status.messages)} messages are read. `, "Until it ends, keys may be missing or out of date.",
    status.progress !== null && bar({ estimate: status.progress }));
}

export function loginView(signedIn) {
  async function onsubmit(event) {
    event.preventDefault();
    const form = event.currentTarget;
    const token = form.elements.token.value.trim();
    const complain = (words) => { form.querySelector(".complaint").textContent = words; };
    if (!/^[!-~]+$/.test(token)) return complain("A token is ASCII, without spaces.");
    try {
      await ask("session", {}, { method: "POST", headers: { Authorization: `Bearer ${token}` } });
      await signedIn();
      complain("The token is right, but the browser kept no cookie. Allow cookies for this site.");
    } catch (error) {
      complain(error instanceof Refusal ? "That is not this server's token." : "The server is not answering.");
    }
  }
  return h("form.login.card", { onsubmit },
    h("h1", null, "Sign in"),
    h("p.muted", null, "The samples hold real payloads. Ask whoever runs this server for its ", h("code", null, "KRESERVOIR_WEB_TOKEN"), "."),
    h("label", null, "Token", h("input", { name: "token", type: "password", autocomplete: "current-password", required: true })),
    h("p.complaint", { role: "alert" }),
    h("button.primary", null, "Sign in"));
}
