// Headless Chromium, at the size of a small panel.

import { execSync } from "node:child_process";
import { chromium } from "playwright-core";

export async function launch() {
  const browser = await chromium.launch({
    executablePath: execSync("command -v chromium", { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic"],
  });
  const page = await browser.newPage({ viewport: { width: 800, height: 480 } });
  page.setDefaultTimeout(Number(process.env.PAGE_PATIENCE_MS ?? 120_000));
  return { browser, page };
}
