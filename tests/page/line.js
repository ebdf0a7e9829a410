// Prints what the page shows of a station's line.

import { launch } from "./browser.js";

const { browser, page } = await launch();
await page.goto(`http://${process.argv[2]}/`);
await page.getByText("records to send").waitFor();
console.log(await page.locator("#line").innerText());
await browser.close();
