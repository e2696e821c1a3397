// Minew's messages on standard input become raddecs, by reelyActive's own code, in each form that it writes.
const BarnowlMinew = require("barnowl-minew");
const Decoder = require("barnowl-minew/lib/minewdecoder");

const forms = (raddec) => ({ whole: raddec, flat: raddec.toFlattened({ includeRssiSignature: false }), trimmed: raddec.toFlattened() });

if (process.argv[2] === "simulate") {
  const barnowl = new BarnowlMinew(), heard = [];
  barnowl.addListener(BarnowlMinew.TestListener, { radioDecodingPeriod: 5 });
  barnowl.on("raddec", (raddec) => {
    if (heard.push(forms(raddec)) === 20) process.stdout.write(JSON.stringify(heard), () => process.exit());
  });
} else {
  const read = JSON.parse(require("fs").readFileSync(0)).map((message) => {
    const heard = [];
    new Decoder({ barnowl: { handleRaddec: (raddec) => heard.push(forms(raddec)) } }).handleData(message, "test", 0, {});
    return heard;
  });
  process.stdout.write(JSON.stringify(read));
}
