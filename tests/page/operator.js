// An operator's shift in Chromium, on the station that tests/it/page.rs sets up in this folder.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { launch } from "./browser.js";

const [address, daemon] = process.argv.slice(2);
const TAG = "<img src=x onerror=alert(1)>.hex";
const { browser, page } = await launch();
/** @type {string[]} */
const errors = [];
page.on("pageerror", (error) => errors.push(error.message));
page.on("console", (line) => /Security Policy/.test(line.text()) && errors.push(line.text()));

/** @param {string} name */
const tile = (name) => page.getByRole("article", { name, exact: true });
/** @param {string} slot @param {string} text */
const sees = (slot, text) => tile(slot).getByText(text).first().waitFor();
/** @param {string} slot @param {string} word */
const shows = (slot, word) => tile(slot).getByText(word, { exact: true }).waitFor();
/** @param {string} slot @param {string} name */
const press = (slot, name) => tile(slot).getByRole("button", { name }).click();
const start = () => page.getByRole("button", { name: "Start", exact: true }).click();

/** @param {string} slot @param {string} name @param {string} text */
async function drop(slot, name, text) {
  const dataTransfer = await page.evaluateHandle(([name, text]) => {
    const transfer = new DataTransfer();
    transfer.items.add(new File([text], name));
    return transfer;
  }, [name, text]);
  await tile(slot).dispatchEvent("drop", { dataTransfer });
}

await page.goto(`http://${address}/`);
const buffer = readFileSync("app.hex");
await press("left", "Start");
// Opening the dialog resets its form, and setting files does not wait for that.
await page.getByText("Start a job on left").waitFor();
await page.getByLabel("Or a file").setInputFiles({ name: TAG, mimeType: "text/plain", buffer });
await start();
await shows("left", "PASS");
await page.getByRole("cell", { name: TAG }).waitFor();
assert.equal(await page.locator("img").count(), 0);

await drop("worn", "app.hex", buffer.toString());
await shows("worn", "FAIL");
await sees("worn", "0x0123");
await press("worn", "Details");
assert.deepEqual(await page.locator(".hex mark").allTextContents(), ["40", "41"]);
await page.getByRole("button", { name: "Close" }).click();

await press("fixture", "Start");
await page.locator("#recipe").selectOption("widget");
await page.getByLabel("Units").fill("50");
await page.locator("#trigger").selectOption("signal");
await start();
await shows("fixture", "INSERT CHIP");

// This slot's line is slow enough that the burn lasts until it is cancelled.
await drop("right", "large.hex", readFileSync("large.hex", "utf8"));
await tile("right").locator("progress[value]").waitFor();
await sees("right", "s left");

const folder = process.env.PAGE_SCREENSHOTS;
if (folder) {
  await page.screenshot({ path: `${folder}/page-small.png` });
  await page.setViewportSize({ width: 1366, height: 800 });
  await page.screenshot({ path: `${folder}/page-desktop.png` });
}
await press("right", "Cancel");
await sees("right", "cancelled");

await page.keyboard.type("SN-0042\n");
await shows("fixture", "PASS");
await sees("fixture", "1 of 50 passed");
await page.getByLabel("Serial number or barcode").fill("SN-0042");
const download = page.waitForEvent("download");
await page.getByRole("button", { name: "Download CSV" }).click();
const rows = readFileSync(await (await download).path(), "utf8").trim().split("\n");
assert.equal(rows.length, 2);
assert.match(rows[1], /SN-0042/);

// A refused file must not leave the last unit's PASS standing.
await drop("left", "broken.hex", ":10");
await page.locator("#notice").getByText("broken.hex").waitFor();
assert.equal(await tile("left").getByText("PASS", { exact: true }).count(), 0);

// A frozen daemon closes no connection, like a pulled cable.
process.kill(Number(daemon), "SIGSTOP");
await page.getByText("No connection to the daemon").waitFor();
assert.deepEqual(await page.locator(".word").allTextContents(), Array(4).fill("UNKNOWN"));
process.kill(Number(daemon), "SIGCONT");
await shows("fixture", "PASS");

await shows("left", "FAIL");

assert.deepEqual(errors, []);
await browser.close();
