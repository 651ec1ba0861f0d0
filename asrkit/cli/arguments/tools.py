"""The flags of the tools for language models, graphs, lattices, features and Kaldi's files."""

from asrkit.cli.arguments.declaring import Commands, Flags

_MODEL = "exp/an4/tri3/model"
_SET = "exp/mini/tri3/decode/dev"
_LATTICES = "a file of lattices, or the folder that holds lattices.safetensors"
_NEW_LATTICES = "a folder for the new lattices, or a file whose name ends in .safetensors"
_NEW_LM = "the ARPA file to write; .gz packs it"


def add_lm(commands: Commands) -> None:
    summary = "estimate, mix, prune and test language models"
    actions = Commands(commands.add("lm", summary, "estimate text.txt --out lm.arpa.gz"))

    example = "text.txt --order 4 --out lm.arpa.gz"
    estimate = actions.add("estimate", "make a model from text", example)
    _add_texts(estimate)
    estimate.out(_NEW_LM, "LM")
    _add_lists(estimate, "a class, which takes the place of its entries in the text")
    estimate.count("--order", "the longest n-grams (default: 3)", default=3)
    meaning = "default: kneser-ney, with witten-bell for an order that has too little text"
    estimate.choice("--smoothing", ["kneser-ney", "witten-bell"], meaning)
    estimate.path("--vocabulary", "FILE", "a lexicon or a list of words; other words become <unk>")
    meaning = "how often a word, a 2-gram and so on must occur; the last holds for longer ones"
    estimate.count("--min-counts", meaning, nargs="+", default=[1])

    example = "lm.arpa.gz --class NAME=names.txt --out classes.arpa.gz"
    classify = _on_lm(
        actions.add("classify", "merge some of a model's words into classes", example)
    )
    classify.out(_NEW_LM, "LM")
    _add_lists(classify, "a list, whose entries of one word are merged")

    example = "a.arpa b.arpa --held-out dev.txt --out lm.arpa.gz"
    interpolate = actions.add("interpolate", "mix models into one", example)
    interpolate.path("models", "LM", "ARPA files", nargs="+")
    interpolate.out(_NEW_LM, "LM")
    weights = interpolate.one_of(required=True)
    weights.number("--weights", "W", "one for each model", nargs="+")
    weights.path("--held-out", "TEXT", "fit the weights to this")
    _add_with_ids(interpolate)

    example = "lm.arpa.gz --size 300000 --out small.arpa.gz"
    prune = _on_lm(actions.add("prune", "make a model smaller", example))
    prune.out(_NEW_LM, "LM")
    limit = prune.one_of(required=True)
    meaning = "drop each n-gram whose loss raises the perplexity by less, such as 1e-7"
    limit.number("--threshold", "SHARE", meaning)
    limit.count("--size", "keep N n-grams, words included")

    summary = "measure how well a model predicts text"
    _add_texts(_on_lm(actions.add("perplexity", summary, "lm.arpa.gz dev.txt")))
    _on_lm(actions.add("info", "describe a model", "lm.arpa.gz"))


def _on_lm(flags: Flags) -> Flags:
    flags.path("model", "LM", "an ARPA file")
    return flags


def _add_lists(flags: Flags, meaning: str) -> None:
    flags.classes(meaning)
    flags.path("--lists", "DIR", "write each list there, with estimated weights")


def _add_texts(flags: Flags) -> None:
    flags.path("texts", "TEXT", "a sentence a line", nargs="+")
    _add_with_ids(flags)


def _add_with_ids(flags: Flags) -> None:
    flags.switch("--with-ids", "each line of text starts with an utterance's id")


def add_graph(commands: Commands) -> None:
    summary = "build, describe and draw decoding graphs, and work on OpenFst files"
    actions = Commands(commands.add("graph", summary, f"info {_MODEL}"))

    summary = "make a copy of a model that has the graph of another language model"
    build = actions.add("build", summary, f"{_MODEL} --lm names.arpa --out exp/names")
    build.model()
    words = build.one_of(required=True)
    words.path("--lm", "FILE", "an ARPA file")
    words.grammar()
    build.classes("the entries of a class, which become part of the graph")
    build.repeated("--slot", "NAME", "a class to fill at run time")
    build.open_words()
    build.out("the new model")
    build.path("--lexicon", "FILE", "in place of the model's, with the same phones")
    build.count("--max-arcs", "as graph.max_arcs: refuse a larger graph")

    actions.add("info", "describe a model's graph", _MODEL).model()

    example = f"{_MODEL} | dot -Tsvg > graph.svg"
    draw = actions.add("draw", "print a graph in Graphviz's DOT", example)
    draw.model()
    graphs = ["G", "L", "LG", "HCLG"]
    draw.choice("--graph", graphs, "which one (default: HCLG)", type=str.upper, default="HCLG")
    draw.path("--lm", "FILE", "the ARPA file, for G and LG")
    meaning = "draw only that many, the nearest to the start (default: 100)"
    draw.count("--max-states", meaning, default=100)
    _add_fst_actions(actions)


def _add_fst_actions(actions: Commands) -> None:
    def add(name: str, summary: str, example: str) -> Flags:
        flags = actions.add(name, summary, example)
        flags.path("fst", "FST", "an OpenFst file, binary or text")
        flags.path("--out", "FILE", "write a binary FST there (default: print it as text)")
        flags.path("--isymbols", "FILE", "the names of the input labels, in text")
        flags.path("--osymbols", "FILE", "the names of the output labels, in text")
        return flags

    compose = add("compose", "feed one FST's outputs to another", "L.fst G.fst --out LG.fst")
    compose.path("second", "FST2", "the same")
    compose.path("--symbols", "FILE", "the names of the labels between the two")
    summary = "leave one path for each input, without input epsilons"
    determinize = add("determinize", summary, "LG.fst --log --out det.fst")
    determinize.switch("--log", "add up the probabilities of paths, and do not take the best")
    determinize.count("--max-states", "give up there (default: by the input's size)")
    add("minimize", "merge the states that have the same future", "det.fst --out min.fst")
    paths = add("shortest-path", "find the cheapest paths", "G.fst --osymbols words.txt")
    paths.count("--count", "how many (default: 1)", default=1)


def add_transform(commands: Commands) -> None:
    example = "apply final.mat ark:spliced.ark ark:lda.ark"
    actions = Commands(commands.add("transform", "apply and compose matrices of your own", example))
    matrices = "a file with one matrix, or a table of them by utterance or speaker"
    written = "ark:FILE, ark,t:FILE or ark,scp:ARK,SCP, with - for a pipe"

    example = "ark:trans.1 ark:lda.ark ark:adapted.ark --utt2spk utt2spk"
    apply = actions.add("apply", "multiply features by a linear or an affine transform", example)
    apply.text("transform", "TRANSFORM", matrices)
    apply.text("input", "INPUT", "ark:FILE, scp:FILE or htk:FOLDER, with - for a pipe")
    apply.text("output", "OUTPUT", f"{written}; or htk:FOLDER")
    _add_reading(apply)

    summary = "make the one transform that applies INNER, and then OUTER"
    compose = actions.add("compose", summary, "ark:trans.1 final.mat ark:both.ark")
    compose.text("outer", "OUTER", matrices)
    compose.text("inner", "INNER", "the same")
    compose.text("output", "OUTPUT", f"a file, for two single matrices; or else {written}")
    compose.switch("--inner-is-affine", "its last column is an offset, which its shape cannot tell")
    _add_reading(compose)


def add_lattice(commands: Commands) -> None:
    summary = "work on the lattices of a decoded set"
    actions = Commands(commands.add("lattice", summary, f"nbest {_SET}"))

    def on_lattices(name: str, summary: str, example: str = "") -> Flags:
        flags = actions.add(name, summary, f"{_SET} {example}".strip())
        flags.path("lattices", "LATTICES", _LATTICES)
        _add_utterance(flags)
        return flags

    on_lattices("info", "describe a set of lattices")

    best = on_lattices("best", "print the best words of each lattice", "--format ctm")
    best.switch("--mbr", "choose the words with the fewest expected errors")
    best.choice("--format", ["text", "ctm", "json"], "ctm adds times, and json classes too")
    units = ["word", "pronunciation", "phone", "state"]
    best.choice("--unit", units, "what to print of the best path (default: word)")
    _add_weighting(best)

    nbest = on_lattices("nbest", "list the best sentences, with their scores", "--size 5")
    nbest.count("--size", "sentences in each list (default: 10)", default=10)
    _add_weighting(nbest)

    confusion = on_lattices("confusion", "print confusion networks: rival words, place by place")
    _add_weighting(confusion)

    oracle = on_lattices("oracle", "count the fewest errors that the lattices allow")
    meaning = "lines of: id word word ... (default: the ref.txt beside the lattices)"
    oracle.path("reference", "REF", meaning, nargs="?")
    oracle.switch("--paths", "print the sentences, not the count")

    prune = on_lattices("prune", "keep only the paths near the best", "--beam 3 --out pruned")
    prune.number("--beam", None, "how far behind the best a path may score", required=True)
    _add_weighting(prune)
    prune.out(_NEW_LATTICES, "PATH")

    summary = "score the lattices with another language model or acoustic model"
    rescore = on_lattices("rescore", summary, "--lm large.arpa.gz --out rescored")
    rescore.path("--lm", "ARPA", "the new language model")
    rescore.path("--model", None, "the folder of the new acoustic model")
    meaning = "with --model, the audio as Lhotse cuts, such as OUT/data/dev.cuts.jsonl"
    rescore.path("--cuts", "MANIFEST", meaning)
    _add_weighting(rescore)
    rescore.out(_NEW_LATTICES, "PATH")

    example = f"exp/mini/tri2/decode/dev {_SET} --out both"
    union = actions.add("union", "join several systems' lattices", example)
    union.path("systems", "LATTICES", _LATTICES, nargs="+")
    union.number("--weights", "W", "one for each (default: equal)", nargs="+")
    union.out(_NEW_LATTICES, "PATH")

    to_slf = on_lattices("to-slf", "write each lattice as an HTK SLF file", "--out slf")
    to_slf.out("for the files", "FOLDER")

    from_slf = actions.add("from-slf", "read HTK SLF files", "slf --out imported")
    from_slf.path("files", "SLF", "files, or folders of .slf or .lat files", nargs="+")
    from_slf.out(_NEW_LATTICES, "PATH")


def _add_utterance(flags: Flags) -> None:
    flags.text("--utterance", "ID", "only this one; may be repeated", action="append")


def _add_weighting(flags: Flags) -> None:
    default = "(default: as stored with the lattices)"
    flags.number("--lm-weight", "W", f"divides the acoustic scores {default}")
    flags.number("--word-penalty", "P", f"is paid by each word {default}")


def add_features(commands: Commands) -> None:
    example = "recordings ark,scp:feats.ark,feats.scp kind=fbank mel_bins=40"
    features = commands.add("features", "compute features, or convert Kaldi's and HTK's", example)
    meaning = "an audio file or any corpus; or ark:FILE, scp:FILE or htk:FOLDER, with - for a pipe"
    features.text("input", "INPUT", meaning)
    meaning = "ark:FILE, ark,t:FILE, ark,scp:ARK,SCP or htk:FOLDER, with - for a pipe"
    features.text("output", "OUTPUT", meaning)
    features.overrides("settings, as features.* in a recipe")
    features.path("--model", "MODEL", "normalise and transform them as this model does")
    stage = features.one_of()
    stage.switch("--base", "stop at that model's base features")
    stage.switch("--adapt", "also apply each speaker's fMLLR")
    features.external()
    _add_compression(features)
    features.text("--htk-kind", "KIND", "such as FBANK_K (default: the input's, or USER)")
    meaning = "to state in HTK files that are made from an archive (default: 10)"
    features.number("--frame-shift", "MS", meaning)
    _add_reading(features)


def _add_compression(flags: Flags) -> None:
    forms = flags.one_of()
    meaning = "as Kaldi does by default, or as HTK's _C_K"
    forms.text("--compress", None, meaning, action="store_const", const="auto", dest="compression")
    kinds = ["CM", "CM2", "CM3"]
    meaning = "in that one of Kaldi's forms"
    forms.choice("--compress-as", kinds, meaning, type=str.upper, dest="compression", default=None)


def _add_reading(flags: Flags) -> None:
    flags.path("--utt2spk", "FILE", "each utterance's speaker")
    flags.allow_commands()


def add_import(commands: Commands) -> None:
    summary = "bring in Kaldi's models, lexicons and graphs"
    example = "exp/tri3b --lang data/lang --graph exp/tri3b/graph --out model"
    actions = Commands(commands.add("import", summary, f"model {example}"))

    model = actions.add("model", "make a model of a GMM system that Kaldi trained", example)
    model.path("system", "EXP_DIR", "with final.mdl and tree")
    model.path("--lang", "DIR", "its lang or dict directory", required=True)
    words = model.one_of()
    words.path("--graph", "DIR", "with its HCLG.fst (default: build from G.fst)")
    words.path("--lm", "FILE", "an ARPA file to build a graph of")
    meaning = "an mfcc.conf or a plp.conf (default: the recipe's conf/mfcc.conf)"
    model.path("--mfcc-config", "FILE", meaning)

    summary = "make a copy of a model that has the graph of an OpenFst file"
    example = "model data/lang_test/G.fst --words data/lang_test/words.txt --out model_test"
    graph = actions.add("graph", summary, example)
    graph.model("a model folder")
    graph.path("fst", "FST", "an HCLG, or a grammar G")
    graph.path("--words", "FILE", "its words.txt (default: the one beside it)")
    for each in model, graph:
        each.out("the new model")
        each.count("--max-arcs", "refuse to build a larger graph than this")

    summary = "make a model of an acoustic model of the Montreal Forced Aligner"
    mfa = actions.add("mfa", summary, "english_mfa.zip english_us_mfa.dict --out model")
    mfa.path("archive", "ZIP", "the acoustic model")
    mfa.path("dictionary", "DICTIONARY", "in its phones")
    mfa.out("the new model")

    for kind, folder in ("dict", "data/local/dict"), ("lang", "data/lang"):
        summary = f"make a lexicon and overrides for training from a {kind} directory"
        lexicon = actions.add(kind, summary, f"{folder} --out lexicon")
        lexicon.path("folder", "DIR", f"such as {folder}")
        lexicon.out("for the two files")


def add_export(commands: Commands) -> None:
    summary = "write corpora, models, alignments, lattices and log-likelihoods for Kaldi"
    actions = Commands(commands.add("export", summary, "data recordings --out data/train"))
    out = "a folder, laid out as Kaldi's; or ark:FILE, ark,t:FILE or ark,scp:ARK,SCP"

    data = actions.add("data", "a corpus as a data directory", "recordings --out data/train")
    data.text("corpus", "CORPUS", "in any form")
    data.out("for the files")
    data.text("--sample-rate", "HZ", "of all the audio (default: the commonest)", type=int)
    data.allow_commands()

    summary = "final.mdl, tree, and lang and graph directories"
    model = actions.add("model", summary, f"{_MODEL} --out tri3")
    model.model("a model folder")
    model.out("for the files")
    model.switch("--with-encoder", "in place of those, an asrkit model that needs no download")

    example = f"{_MODEL} data/train --out tri3_ali"
    alignments = actions.add("alignments", "a transition id for each frame", example)
    alignments.model("a model folder")
    alignments.text("corpus", "CORPUS", "in any form")
    alignments.text("--out", "OUT", out, required=True)
    meaning = "what each frame gets (default: transitions)"
    alignments.choice("--ids", ["transitions", "pdfs", "phones"], meaning)

    example = "exp/an4/tri3/decode/test --out decode_test"
    lattices = actions.add("lattices", "compact lattices", example)
    lattices.path("lattices", "LATTICES", "a file of them, or its folder")
    lattices.text("--out", "OUT", out, required=True)
    lattices.text("--words", "FILE", "also write their words.txt there")
    _add_utterance(lattices)
    lattices.allow_commands()

    example = f"{_MODEL} data/test --out ark:-"
    scores = actions.add("log-likelihoods", "a matrix of frames by pdfs", example)
    scores.model("a model folder")
    scores.text("corpus", "INPUT", "audio, any corpus, or base features")
    scores.text("--out", "OUT", out, required=True)
    _add_compression(scores)
    for each in alignments, scores:
        each.text("--features", "TABLE", "base features, in place of the corpus's audio")
        each.device()
        _add_reading(each)
