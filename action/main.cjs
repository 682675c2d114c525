require("./run.cjs")("main");
