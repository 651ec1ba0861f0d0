"""The flags of the commands that train a model, use it and score its results."""

from pathlib import Path

from asrkit.cli.arguments.declaring import Commands, Flags

# Settings of the search, which are the model's own unless they are given.
SEARCH_FLAGS = {
    "lm_weight": (float, "acoustic scores are divided by it"),
    "word_penalty": (float, "taken from a path's score for each word"),
    "unknown_cost": (float, "the same for each unknown word; below 0, more are found"),
    "beam": (float, "how far behind the best a path may fall"),
    "lattice_beam": (float, "the same, for paths that stay in the lattice"),
    "adaptation_beam": (float, "the beam of the passes that adapt to a speaker"),
    "max_active": (int, "states that go on to the next frame"),
}
USUAL_METHODS = "mllr,map"


def add_run(commands: Commands) -> None:
    example = "recipe=an4 out=exp/an4 until=tri1"
    run = commands.add("run", "train and score a recipe's stages", example)
    run.overrides("a recipe, and overrides")
    run.parser.add_argument("-m", "--multirun", action="store_true", help="sweep over key=a,b,c")
    run.switch("--show", "print the settings, and run nothing")


def add_train(commands: Commands) -> None:
    example = "recordings --lexicon words.dict --out exp/mine jobs=4"
    train = commands.add("train", "train a model on your own recordings", example)
    _add_corpus(train)
    train.overrides("settings of the recipe")
    train.out("the model is left in DIR/model")
    train.path("--lexicon", "FILE", "pronunciations (default: words' letters)")
    train.path("--lm", "FILE", "an ARPA file (default: one from the transcripts)")
    train.text("--language", "CODE", "such as es: for numbers, and for phones without a lexicon")
    train.path("--test", "CORPUS", "another corpus, to score the final model on")
    pretrained = "a pretrained encoder to build on, such as openai/whisper-base, or its folder"
    train.text("--encoder", "NAME", pretrained)
    train.switch("--network", "or train a small network, which needs no download")
    train.text("--start", "MODEL", "the same, from the network of en-us or of another chain model")
    train.count("--jobs", "the same as jobs=N")
    train.text("--device", None, "cpu, cuda or cuda:N; the same as device=DEVICE")
    train.switch("--show", "print the settings, and run nothing")


def add_validate(commands: Commands) -> None:
    example = "recordings --lexicon words.dict"
    validate = commands.add("validate", "list all of a corpus's problems, before training", example)
    _add_corpus(validate)
    validate.path("--lexicon", "FILE", "check against this lexicon")
    validate.path("--lm", "FILE", "check against this ARPA file")
    validate.switch("--all", "list more than ten of each kind")
    validate.switch("--strict", "exit with 1 on warnings (errors always give 2)")
    validate.choice("--format", ["text", "json"])
    validate.count("--jobs", "threads (default: all cores)")


def add_transcribe(commands: Commands) -> None:
    transcribe = commands.add("transcribe", "recognise speech", "exp/an4/tri3/model call.wav")
    transcribe.model()
    transcribe.paths_or_none("audio", "AUDIO", "files, folders, manifests, or - for stdin")
    transcribe.choice("--format", ["text", "json", "ctm", "srt", "vtt"], type=str.lower)
    transcribe.path("--out", "DIR", "write a file for each recording there")
    meaning = "who spoke the recordings (default: as a folder or a manifest has it)"
    transcribe.choice("--speakers", ["auto", "separate", "same"], meaning)
    transcribe.text(
        "--channel",
        "auto|mix|separate|N",
        "N counts from 0 (default: apart if they carry different speech)",
        type=lambda text: int(text) if text.isdecimal() else text,
        default="auto",
    )
    words = transcribe.one_of()
    words.path("--lm", "ARPA", "a language model, in place of the model's")
    words.path("--text", "FILE", "sentences to expect, one on each line")
    words.grammar()
    transcribe.classes("the entries of a class: a list or a grammar")
    transcribe.open_words()
    transcribe.path("--rescore-lm", "ARPA", "a larger LM")
    transcribe.switch("--on-the-fly", "apply that LM during the search")
    transcribe.external()
    _add_running(transcribe)
    transcribe.choice("--backend", ["auto", "native", "tensor", "k2", "tree"])
    live = Flags(transcribe.parser.add_argument_group("live speech"))
    live.switch("--live", "print words as they come, from a microphone or from standard input")
    live.text("--microphone", "NAME", "its number, or part of its name (default: the system's)")
    live.count("--sample-rate", "of the microphone, or of 16-bit samples without a header")
    live.number("--pause", "SECONDS", "of silence, which end an utterance (default: 0.5)")
    tuning = Flags(transcribe.parser.add_argument_group("tuning (default: as the model has it)"))
    for key, (kind, meaning) in SEARCH_FLAGS.items():
        tuning.text(f"--{key.replace('_', '-')}", "N", meaning, type=kind)


def add_serve(commands: Commands) -> None:
    serve = commands.add("serve", "recognise speech for Vosk's clients, and over HTTP", "en-us")
    serve.model()
    meaning = "any but loopback needs a token in ASRKIT_TOKEN (default: %(default)s)"
    serve.text("--host", "ADDRESS", meaning, default="127.0.0.1")
    serve.count("--port", "0 takes any free one (default: %(default)s)", default=2700)
    serve.repeated("--origin", "URL", "a site whose pages may connect, besides those on localhost")
    meaning = "of a client that names none (default: %(default)s)"
    serve.count("--sample-rate", meaning, default=8000)
    serve.count("--connections", "the most at once (default: %(default)s)", default=64)
    meaning = "for which a client may send nothing (default: %(default)g)"
    serve.number("--idle-seconds", "N", meaning, default=120.0)
    words = serve.one_of()
    words.path("--lm", "ARPA", "a language model, in place of the model's")
    words.path("--text", "FILE", "sentences to expect, one on each line")
    words.grammar()
    serve.number("--reject", "SHARE", "of the speech, that is outside the grammar")
    serve.classes("the entries of a class, for clients that give none")
    serve.repeated("--slot", "NAME", "a class of the language model that clients fill")


def add_align(commands: Commands) -> None:
    example = "exp/an4/tri3/model recordings --out aligned"
    align = commands.add("align", "find the times of a transcript's words and phones", example)
    align.model()
    meaning = "an audio file with its transcript beside it as NAME.txt, or a corpus in any form"
    align.path("corpus", "CORPUS", meaning)
    align.out("for the results")
    align.choice("--format", ["textgrid", "ctm", "json", "srt", "vtt", "eaf"], type=str.lower)
    align.path("--lexicon", "FILE", "pronunciations that go before the model's")
    align.text("--language", "CODE", "such as es: for numbers (default: the model's)")
    _add_running(align)
    align.choice("--backend", ["auto", "native", "tensor", "k2"])


def add_adapt(commands: Commands) -> None:
    example = "exp/an4/tri3/model recordings --out mine"
    adapt = commands.add("adapt", "adapt a model to your recordings", example)
    adapt.model("a model folder")
    adapt.text("corpus", "CORPUS", "recordings with their transcripts, in any form")
    adapt.out("for the new model")
    meaning = "for a GMM: fmllr, mllr, mllr_offset or map, or several (default: %(default)s)"
    adapt.text("--method", None, meaning, default=USUAL_METHODS)
    adapt.switch("--unsupervised", "use no transcripts: recognise the recordings")
    meaning = "with --unsupervised, the posterior that a state needs (default: %(default)s)"
    adapt.number("--min-confidence", "P", meaning, default=0.7)
    meaning = "that a class needs for an MLLR transform of its own (default: %(default)g)"
    adapt.number("--class-frames", "N", meaning, default=3000.0)
    meaning = "that MAP takes each old mean to be worth (default: %(default)g)"
    adapt.number("--prior-frames", "N", meaning, default=10.0)
    _add_running(adapt)


def add_score(commands: Commands) -> None:
    score = commands.add("score", "count errors, and compare two systems", "ref.txt hyp.txt")
    score.path("reference", "REF", "lines of: id word word ...")
    score.path("hypothesis", "HYP", "the same, or a .ctm file")
    score.choice("--unit", ["word", "char", "phone"], "what to count")
    score.path("--lexicon", "FILE", "with --unit phone, turn words into phones")
    score.path("--speakers", "UTT2SPK", "also score each speaker")
    meaning = "also score each group of speakers, by a file such as spk2age or spk2gender"
    score.repeated("--by", "FILE", meaning, type=Path)
    score.switch("--interval", "give a 95%% bootstrap interval")
    score.path("--against", "HYP2", "test HYP against this system")
    score.path("--vocabulary", "FILE", "the known words: also score unknown ones")
    score.classes("the words of the references that belong to a class")
    score.switch("--details", "align the sentences with errors")
    score.choice("--format", ["text", "json"])


def _add_corpus(flags: Flags) -> None:
    forms = (
        "a folder of audio and transcripts, a CSV or TSV table, a Kaldi data directory, "
        "Lhotse manifests or Bliss XML"
    )
    flags.path("corpus", "CORPUS", forms)
    flags.allow_commands("a wav.scp or a manifest")


def _add_running(flags: Flags) -> None:
    flags.allow_commands("a wav.scp")
    flags.count("--jobs", "threads; all cores by default")
    flags.device()
