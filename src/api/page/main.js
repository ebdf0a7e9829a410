// Wires the page up, and keeps it connected.

/** @import {Slot} from "./api.js" */
/** @import {Line} from "./line.js" */
import { follow, get, keepToken, Refusal } from "./api.js";
import { clearBoard, forgetResults, scan, showSlot } from "./board.js";
import { attempt, byId, dialog, field, notify, onSubmit } from "./dom.js";
import { downloadCsv, refresh, search, showOlder } from "./history.js";
import { showLine } from "./line.js";

const RECONNECT_MS = 1000;
const REFRESH_MS = 60_000;

function takeToken() {
  const token = /^#token=(.+)/.exec(location.hash);
  if (!token) return;
  history.replaceState(null, "", location.pathname);
  attempt(() => keepToken(decodeURIComponent(token[1])));
}

/** Every slot is sent on connecting and the history is fetched, so there is nothing to resume. */
async function connect() {
  let [isNew, refreshAt] = [true, 0];
  const { write } = await get("access");
  document.body.classList.toggle("read-only", !write);
  await follow((kind, data) => {
    if (isNew) {
      isNew = false;
      clearBoard();
      byId("lost").hidden = true;
      dialog("login").close();
    }
    if (kind === "slot") showSlot(/** @type {Slot} */ (data));
    if (kind === "line") showLine(/** @type {Line} */ (data));
    if (kind === "record") refreshAt = 0;
    // Only on a ping, so that a fast line does not flood the database with queries.
    if (kind === "ping" && performance.now() >= refreshAt) {
      refreshAt = performance.now() + REFRESH_MS;
      refresh().catch(() => (refreshAt = 0));
    }
  });
}

onSubmit("scan", scan);
onSubmit("search", search);
onSubmit("login-form", () => keepToken(field("token").value));
byId("csv").onclick = () => attempt(downloadCsv);
byId("older").onclick = () => attempt(showOlder);
byId("notice").onclick = () => notify("");
byId("start-close").onclick = () => dialog("start").close();
byId("scan-slot").onchange = () => byId("barcode").focus();
// A file that misses its tile must not replace the page.
document.ondragover = document.ondrop = (event) => {
  if (event.target !== byId("files")) event.preventDefault();
};
// A scanner types wherever the focus is.
document.onkeydown = ({ key, ctrlKey, metaKey }) => {
  if (!/^\S$/.test(key) || ctrlKey || metaKey) return;
  dialog("details").close();
  if (!document.activeElement?.matches("input, dialog[open] *")) byId("barcode").focus();
};
window.onhashchange = () => location.reload();
takeToken();

for (;;) {
  const error = await connect().catch((/** @type {unknown} */ error) => error);
  forgetResults();
  showLine(null);
  byId("lost").hidden = false;
  if (error instanceof Refusal && error.status === 401) {
    if (!dialog("login").open) dialog("login").showModal();
    await new Promise((resolve) => dialog("login").addEventListener("close", resolve, { once: true }));
  } else {
    if (error instanceof Refusal) notify(error.message);
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_MS));
  }
}
