require("./run.cjs")("post");
