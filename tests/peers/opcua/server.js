// An OPC UA server on node-opcua. Usage: FOLDER PORT. It trusts FOLDER/agewatch.der, and writes FOLDER/server.pem.
// Input: "NAME VALUE[:STATUS] UNIX_MS" makes a change, and adds the variable if it is new. Those whose names start
// with Kept have a history. "!COMMAND ARGUMENT 0" runs one of `commands`. Each line is answered.
require("os").hostname = () => "localhost"; // it would look up this machine's name in DNS
const answer = console.log;
console.log = console.error;
const fs = require("fs");
const ua = require("node-opcua");

(async () => {
  const [folder, port] = process.argv.slice(2);
  const manager = (name) => new ua.OPCUACertificateManager({ rootFolder: `${folder}/${name}` });
  const trust = manager("server");
  const server = new ua.OPCUAServer({
    host: "127.0.0.1", hostname: "127.0.0.1", port: +port,
    serverCertificateManager: trust, userCertificateManager: manager("user"),
    serverCapabilities: { minSupportedSampleRate: 0, maxSessions: 100 },
    allowAnonymousSubscriptionTransferOnUnsecuredChannel: false, // as the standard demands
    userManager: { isValidUser: (name, password) => name === "reader" && password === "sesame-4840" },
  });
  await server.initialize();
  await trust.trustCertificate(fs.readFileSync(`${folder}/agewatch.der`));
  fs.copyFileSync(server.certificateFile, `${folder}/server.pem`);
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:peer;station");
  const bay = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Bay" });

  const variable = (name) => {
    let node = namespace.findNode(`s=${name}`);
    if (node) return node;
    node = namespace.addVariable({
      componentOf: bay, nodeId: `s=${name}`, browseName: name, dataType: "Float", minimumSamplingInterval: 0,
    });
    if (name.startsWith("Kept")) space.installHistoricalDataNode(node, { maxOnlineValues: 10000 });
    return node;
  };
  const set = (name, spelled, ms) => {
    const [value, status = "Good"] = spelled.split(":");
    variable(name).setValueFromSource({ dataType: "Float", value: +value }, ua.StatusCodes[status], new Date(+ms));
  };
  const newest = () => Object.values(server.engine._sessions)
    .flatMap((session) => session.publishEngine.subscriptions).sort((a, b) => b.id - a.id)[0];
  const commands = {
    drop: () => newest().terminate(),
    mute: () => newest().setPublishingMode(false),
    hang: () => newest()._stop_timer(),
    forget: () => { newest().getMessageForSequenceNumber = () => null; },
    many: (count) => { for (let n = 0; n < count; n++) set(`Many${n}`, "1", 1e12); },
    swap: () => {
      const uris = space.getNamespaceArray();
      [uris[1].namespaceUri, uris[2].namespaceUri] = [uris[2].namespaceUri, uris[1].namespaceUri];
    },
  };

  for (const name of ["0", "1"]) set(name, "0:BadWaitingForInitialData", 1e12);
  await server.start();
  answer("ready");
  for await (const line of require("readline").createInterface({ input: process.stdin })) {
    const [name, value, ms] = line.split(" ");
    name.startsWith("!") ? commands[name.slice(1)](value) : set(name, value, ms);
    await new Promise(setImmediate);
    answer("done");
  }
  process.exit(0);
})();
