// Buffers come from malloc. They are made on worker threads, moved, and freed on others.
const { createHash } = require("crypto");
const { promisify } = require("util");
const { Worker, isMainThread, parentPort, workerData } = require("worker_threads");
const zlib = require("zlib");

function build(seed) {
  const buffers = [];
  for (let i = 0; i < 1000; i++) {
    buffers.push(new Uint8Array(1 + ((i * seed * 7919) % 9000)).fill(i, i % 50).buffer);
  }
  return buffers;
}

async function digestOfWorker(seed) {
  const buffers = await new Promise((resolve, reject) => {
    new Worker(__filename, { workerData: seed }).on("message", resolve).on("error", reject);
  });
  const joined = Buffer.concat(buffers.map((buffer) => Buffer.from(buffer)));
  const restored = await promisify(zlib.gunzip)(await promisify(zlib.gzip)(joined));
  return createHash("sha256").update(restored).digest("hex");
}

if (isMainThread) {
  Promise.all([1, 2, 3].map(digestOfWorker)).then((digests) => console.log(digests.join("\n")));
} else {
  const buffers = build(workerData);
  parentPort.postMessage(buffers, buffers);
}
