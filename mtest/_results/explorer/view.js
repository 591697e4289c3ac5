// Shows the decisions that contents.py wrote, whose words "row", "state" and "runs" it shares.
// A name or a note only ever becomes a text node or an attribute, and never markup.
(() => {
  "use strict";

  const VERDICTS = [
    { style: "kept", words: "not rejected" },
    { style: "rejected", words: "rejected", rejects: true },
    { style: "borderline", words: "rejected, borderline", rejects: true },
    { style: "untested", words: "not tested" },
  ];
  const PAGE = 10;
  const MOST_NAMED = 40;
  const MOST_LABELLED_STOPS = 8;

  const count = (number) => number.toLocaleString("en-US");
  const percent = (share) => `${Number((100 * share).toPrecision(10))}%`;
  const shortened = (text, most) =>
    text.length > most ? `${text.slice(0, most / 2)}\u2026${text.slice(1 - most / 2)}` : text;
  const asNumber = (text) => Number(text.replace("inf", "Infinity"));
  const expand = (runs) => runs.flatMap((value, at) => (at % 2 ? [] : Array(runs[at + 1]).fill(value)));

  function written(value) {
    if (Number.isNaN(value)) return "";
    const size = Math.abs(value);
    let text = size >= 1000 ? count(size) : size.toPrecision(4);
    if (size >= 1e7 || size < 1e-3) text = size.toExponential(2);
    if (size === 0 || size === Infinity) text = size ? "\u221e" : "0";
    return value < 0 ? `\u2212${text}` : text;
  }

  function writtenPvalue(value) {
    if (Number.isNaN(value)) return "";
    return value > 0 && value < 1e-4 ? value.toExponential(1) : value.toFixed(4);
  }

  function fill(node, attributes, children) {
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.append(...children);
    return node;
  }
  const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
  const svg = (tag, attributes, ...children) =>
    fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
  const labelled = (label, ...words) => html("p", {}, html("b", {}, `${label}. `), ...words);
  const badge = ({ name, effect }) => html("span", { class: "badge", title: effect }, name);

  /** The data, and the position of the sliders. */
  class Decisions {
    constructor(data) {
      this.data = data;
      this.rows = data.names.map((_, row) => row);
      this.numbers = {};
      for (const [name, text] of Object.entries(data.numbers)) {
        this.numbers[name] = text.split(" ").map(asNumber);
      }
      this.safeguards = data.safeguards.map((own) => ({ ...own, marks: expand(own.marks) }));
      this.position = {};
      for (const [name, stops] of Object.entries(data.stops)) {
        this.position[name] = stops.indexOf(data.opening[name]);
      }
      this.move({});
    }

    /** The number of the state that the sliders would have after a change. */
    indexAt(change) {
      const { k, gamma, alpha } = { ...this.position, ...change };
      return (k * this.data.stops.gamma.length + gamma) * this.data.stops.alpha.length + alpha;
    }

    stateAt(change) {
      return this.data.states[this.indexAt(change)];
    }

    move(change) {
      Object.assign(this.position, change);
      this.state = this.stateAt({});
      this.verdicts = expand(this.state.verdicts).map((code) => VERDICTS[code]);
      const alphas = this.data.stops.alpha;
      this.adjusted = expand(this.data.adjusted[this.indexAt({ alpha: 0 }) / alphas.length]).map(asNumber);
      this.verdictsByAlpha = alphas.map((_, alpha) => expand(this.stateAt({ alpha }).verdicts));
    }

    /** An adjusted p-value with a number to sort by; if it is unknown, what the decisions imply. */
    adjustedOf(row) {
      const exact = this.adjusted[row];
      if (!Number.isNaN(exact) || row >= this.data.nTested) return [exact, writtenPvalue(exact)];
      const alphas = this.data.stops.alpha;
      const least = alphas.find((_, at) => VERDICTS[this.verdictsByAlpha[at][row]].rejects);
      return least ? [least, `\u2264 ${least}`] : [1, `> ${alphas.at(-1)}`];
    }

    safeguardsOf(row) {
      return this.safeguards.filter(({ marks }) => marks[row]);
    }

    /** The post hoc bound for some tested rows, as in control/_posthoc.py. */
    mostFalse(rows) {
      const { ks, nAbove } = this.data.bound;
      const surelyReal = ks.map((k, at) => rows.filter((row) => row < nAbove[at]).length - (k - 1));
      return rows.length - Math.max(0, ...surelyReal);
    }

    get confidence() {
      return percent(1 - this.data.opening.alpha);
    }
  }

  class Sliders {
    constructor(root, decisions, onMove) {
      this.decisions = decisions;
      this.inputs = Object.keys(decisions.data.stops).map((name) => root.getElementById(name));
      for (const input of this.inputs) {
        const stops = decisions.data.stops[input.id];
        const labels = stops.map((stop) => html("span", {}, String(stop), html("small", {})));
        input.max = stops.length - 1;
        input.disabled = stops.length === 1;
        input.style.setProperty("--stops", stops.length);
        input.oninput = () => onMove({ [input.id]: input.valueAsNumber });
        labels.forEach((label, at) => (label.onclick = () => onMove({ [input.id]: at })));
        input.nextElementSibling.append(...labels);
        input.nextElementSibling.classList.toggle("crowded", stops.length > MOST_LABELLED_STOPS);
      }
    }

    draw() {
      const { decisions } = this;
      for (const input of this.inputs) {
        const chosen = decisions.position[input.id];
        input.value = chosen;
        input.setAttribute("aria-valuetext", decisions.data.stops[input.id][chosen]);
        [...input.nextElementSibling.children].forEach((label, at) => {
          label.classList.toggle("chosen", at === chosen);
          label.lastChild.textContent = count(decisions.stateAt({ [input.id]: at }).nRejected);
        });
      }
    }
  }

  /** The headline, the guarantee, the bound and the notes. */
  class Words {
    constructor(root, decisions) {
      this.part = (id) => root.getElementById(id);
      this.decisions = decisions;
    }

    draw() {
      const { data, state, position } = this.decisions;
      const paragraphs = state.paragraphs.map((at) => data.paragraphs[at]);
      const withLabel = (...labels) => paragraphs.filter(([label]) => labels.includes(label));
      const notes = paragraphs.filter(([label]) => !["Guarantee", "Tested", "Method"].includes(label));
      const settings = Object.entries(data.stops).map(([name, stops]) => `${name}=${stops[position[name]]}`);
      const hypotheses = data.nTested === 1 ? "hypothesis" : "hypotheses";
      const show = (id, ...children) => this.part(id).replaceChildren(...children);
      show("count", count(state.nRejected));
      show("headline", `of ${count(data.nTested)} ${hypotheses} rejected`);
      show("call", `decide(${settings.join(", ")})`);
      show("guarantee", ...labelled(...withLabel("Guarantee")[0]).childNodes);
      show("bound", html("b", {}, "If you chose by looking. "), ...this.bound());
      show("notes", ...notes.map((note) => labelled(...note)));
      show("method", ...withLabel("Tested", "Method").map(([label, words]) => html("p", {}, `${label}: ${words}`)));
      show("limits", this.limits());
    }

    bound() {
      const { state, confidence } = this.decisions;
      const caveat = "A guarantee holds only for settings that you fixed before you saw the results. ";
      if (state.mostFalse === null) {
        return [caveat, "This procedure has no bound for a set that you chose afterwards. StepDown has one."];
      }
      if (!state.nRejected) return [caveat, "Nothing is rejected at these."];
      const most = state.mostFalse ? `at most ${count(state.mostFalse)}` : "none";
      let claim = `${most} of these ${count(state.nRejected)} rejections ${state.mostFalse > 1 ? "are" : "is"} false.`;
      if (state.nRejected === 1) claim = state.mostFalse ? "this rejection is not shown to be real." : "this rejection is real.";
      return [
        caveat,
        `This bound holds however you chose them: with ${confidence} confidence, `,
        html("b", {}, claim),
      ];
    }

    limits() {
      const { data, rows, adjusted } = this.decisions;
      const limits = [];
      if (rows.length < data.nHypotheses) {
        limits.push(
          `The figure, the table and the search hold only the strongest ${count(rows.length)} of ` +
            `${count(data.nHypotheses)} hypotheses. The counts above are for all of them.`,
        );
      }
      if (adjusted.slice(0, data.nTested).some(Number.isNaN)) {
        limits.push("Where the table gives only a range for an adjusted p-value, summary() has the value.");
      }
      return limits.join(" ");
    }
  }

  /** The hypotheses from the strongest down, against the critical value. */
  class Figure {
    constructor(root, decisions, onPick) {
      this.node = root.getElementById("figure");
      this.tip = root.getElementById("tip");
      this.legend = root.getElementById("legend");
      this.decisions = decisions;
      this.heights = decisions.data.figure.heights;
      this.found = null; // the rows that a search found, which stand out from the rest
      this.node.onpointermove = (event) => this.point(this.rowAt(event));
      this.node.onpointerleave = () => this.point(null);
      this.node.onclick = (event) => onPick(this.rowAt(event));
      this.node.classList.toggle("few", this.heights.length <= MOST_NAMED);
      new ResizeObserver(() => this.draw()).observe(this.node);
    }

    /** Set the frame, and the functions that place a rank and a height in it. */
    measure() {
      const { names, figure } = this.decisions.data;
      const { width, height } = this.node.getBoundingClientRect();
      const size = this.heights.length;
      const longest = (texts) => Math.max(...texts.map((text) => text.length));
      const left = 30 + 6.5 * longest(figure.ticks.map(([, label]) => label));
      const right = width - 14;
      this.few = size <= MOST_NAMED;
      this.named = this.few && (right - left) / size >= 13;
      const below = this.named ? 16 + 5 * Math.min(20, longest(names.slice(0, size))) : 42;
      this.frame = { left, right, top: 10, bottom: height - below };
      const inner = right - left - 16;
      this.x = (rank) =>
        left + 8 + inner * (this.few ? (rank - 0.5) / size : Math.log(rank) / Math.log(size));
      this.y = (level) => this.frame.bottom - ((this.frame.bottom - this.frame.top) * level) / figure.top;
    }

    draw() {
      if (!this.node.getBoundingClientRect().width) return; // it is drawn once it is on the page
      this.measure();
      const { state, data, verdicts, rows } = this.decisions;
      const present = VERDICTS.slice(0, 3).filter((verdict) => verdicts.includes(verdict));
      this.ring = svg("circle", { class: "ring", r: 7, visibility: "hidden" });
      this.node.replaceChildren(
        ...this.zone(),
        ...this.verticalAxis(),
        ...this.horizontalAxis(),
        svg("g", { opacity: this.found ? 0.16 : 1 }, ...present.map((verdict) => this.points(verdict, rows))),
        ...present.map((verdict) => this.points(verdict, this.found ?? [])),
        ...this.line(),
        this.ring,
      );
      this.node.setAttribute(
        "aria-label",
        `${data.figure.title} of each hypothesis, from the strongest down. ${count(state.nRejected)} are rejected.`,
      );
      this.legend.replaceChildren(...present.map(({ style, words }) => html("span", { class: `dot ${style}` }, words)));
    }

    centre(row) {
      return { cx: this.x(row + 1), cy: this.y(this.heights[row]) };
    }

    /** Shade the ranks up to the last rejection. */
    zone() {
      const { left, top, bottom } = this.frame;
      const last = this.decisions.verdicts.findLastIndex((verdict) => verdict.rejects);
      const width = (last + 1 === this.heights.length ? this.frame.right : this.x(last + 1.5)) - left;
      return last < 0 ? [] : [svg("rect", { class: "zone", x: left, y: top, width, height: bottom - top })];
    }

    verticalAxis() {
      const { left, right, top, bottom } = this.frame;
      const { ticks, title } = this.decisions.data.figure;
      const upright = `translate(11 ${(top + bottom) / 2}) rotate(-90)`;
      return [
        ...ticks.flatMap(([level, label]) => [
          svg("path", { class: "grid", d: `M${left} ${this.y(level)}H${right}` }),
          svg("text", { x: left - 7, y: this.y(level) + 4, "text-anchor": "end" }, label),
        ]),
        svg("text", { transform: upright, "text-anchor": "middle" }, title),
      ];
    }

    horizontalAxis() {
      const { left, right, bottom } = this.frame;
      const { names, figure } = this.decisions.data;
      if (this.named) {
        return this.heights.map((_, row) => {
          const transform = `translate(${this.x(row + 1) + 3} ${bottom + 12}) rotate(-52)`;
          return svg("text", { transform, "text-anchor": "end" }, shortened(names[row], 20));
        });
      }
      const centred = (x, y, text) => svg("text", { x, y, "text-anchor": "middle" }, text);
      const ranks = [];
      for (const rank of [...figure.ranks].reverse()) {
        const room = ranks.length ? this.x(ranks.at(-1)) - this.x(rank) : Infinity;
        if (room > 8 * count(rank).length + 8) ranks.push(rank);
      }
      return [
        ...ranks.map((rank) => centred(this.x(rank), bottom + 17, count(rank))),
        centred((left + right) / 2, bottom + 35, "rank, from the strongest evidence down"),
      ];
    }

    /** One path for all the points of a verdict, with each place on the screen only once. */
    points(verdict, rows) {
      const places = rows
        .filter((row) => this.decisions.verdicts[row] === verdict)
        .map((row) => `M${Math.round(this.x(row + 1))} ${Math.round(this.y(this.heights[row]))}h0`);
      const d = [...new Set(places)].join("");
      return svg("path", { class: `points ${verdict.style}`, "stroke-width": this.few ? 9 : 5.5, d });
    }

    line() {
      const { line } = this.decisions.state;
      if (!line) return [];
      const { left, right, top, bottom } = this.frame;
      const y = this.y(line.height);
      // The points fall from left to right: there is room under the line before they cross it, and
      // over the line after that.
      const crossing = this.x(1 + this.heights.filter((level) => level > line.height).length);
      const onTheRight = bottom - y < 20 || (y - top > 20 && right - crossing > crossing - left);
      const place = onTheRight ? { x: right - 4, y: y - 6, "text-anchor": "end" } : { x: left + 6, y: y + 15 };
      return [
        svg("path", { class: "line", d: `M${left} ${y}H${right}` }),
        svg("text", { class: "strong", ...place }, `critical value ${line.label}`),
      ];
    }

    /** The row whose point is nearest to the pointer, if one is near. */
    rowAt(event) {
      const box = this.node.getBoundingClientRect();
      let [nearest, least] = [null, 30];
      this.heights.forEach((_, row) => {
        const { cx, cy } = this.centre(row);
        const distance = Math.hypot(box.left + cx - event.clientX, box.top + cy - event.clientY);
        if (distance < least) [nearest, least] = [row, distance];
      });
      return nearest;
    }

    /** Ring one row's point and name it, or with null do neither. */
    point(row) {
      if (!this.ring) return;
      const shown = row !== null && row < this.heights.length;
      this.tip.hidden = !shown;
      this.node.style.cursor = shown ? "pointer" : "";
      fill(this.ring, shown ? { visibility: "visible", ...this.centre(row) } : { visibility: "hidden" }, []);
      if (!shown) return;
      const { data, verdicts } = this.decisions;
      const name = html("b", {}, shortened(data.names[row], 80));
      this.tip.replaceChildren(name, ` rank ${count(row + 1)}, ${verdicts[row].words}`);
    }
  }

  class Table {
    constructor(root, decisions, figure) {
      this.part = (id) => root.getElementById(id);
      this.decisions = decisions;
      this.figure = figure;
      this.columns = this.makeColumns();
      this.lowerNames = decisions.data.names.map((name) => name.toLowerCase());
      Object.assign(this, { sortedBy: this.columns[0], descending: false, page: 0, picked: null });
      for (const column of this.columns) {
        const button = html("button", { type: "button" }, column.title);
        button.onclick = () => this.sort(column);
        column.header = html("th", { class: column.id, scope: "col" }, button);
        this.part("columns").append(column.header);
      }
      for (const id of ["search", "only", "guarded"]) this.part(id).oninput = () => this.restart();
      this.part("guarded").parentElement.hidden = !decisions.safeguards.length;
      this.part("safeguards").append(...decisions.safeguards.map((own) => html("p", {}, badge(own), own.effect)));
      this.part("previous").onclick = () => this.turnTo(this.page - 1);
      this.part("next").onclick = () => this.turnTo(this.page + 1);
      this.part("cutoff").onclick = () =>
        this.reveal(Math.max(0, decisions.verdicts.findLastIndex((verdict) => verdict.rejects)));
      this.part("rows").onpointerleave = () => figure.point(null);
    }

    /** Each column has a `key` to sort a row by, and what to `show` for it. */
    makeColumns() {
      const { decisions } = this;
      const { names, nTested } = decisions.data;
      const numeric = (id, title, write) => {
        const values = decisions.numbers[id];
        return values && { id, title, key: (row) => values[row], show: (row) => write(values[row]) };
      };
      const verdict = (row) => decisions.verdicts[row];
      return [
        { id: "rank", title: "Rank", key: (row) => (row < nTested ? row : NaN), show: (row) => (row < nTested ? count(row + 1) : "") },
        { id: "name", title: "Hypothesis", key: (row) => names[row], show: (row) => shortened(names[row], 80) },
        numeric("estimate", "Estimate", written),
        numeric("statistic", "Statistic", written),
        numeric("pvalue", "p-value", writtenPvalue),
        { id: "adjusted", title: "Adjusted p", key: (row) => decisions.adjustedOf(row)[0], show: (row) => decisions.adjustedOf(row)[1] },
        {
          id: "verdict",
          title: "Decision",
          key: (row) => ["rejected", "borderline", "kept", "untested"].indexOf(verdict(row).style),
          show: (row) => html("span", { class: "dot" }, verdict(row).words),
        },
      ].filter(Boolean);
    }

    sort(column) {
      this.descending = column === this.sortedBy && !this.descending;
      this.sortedBy = column;
      this.restart();
    }

    restart() {
      Object.assign(this, { page: 0, picked: null });
      this.draw();
      this.figure.draw();
    }

    /** Turn to a row among its neighbours in rank. */
    reveal(row) {
      if (row === null) return;
      this.part("search").value = "";
      this.part("only").checked = this.part("guarded").checked = false;
      Object.assign(this, { sortedBy: this.columns[0], descending: false, picked: row });
      this.page = Math.floor(row / PAGE);
      this.draw();
      this.figure.draw();
    }

    draw() {
      const { rows, verdicts } = this.decisions;
      const query = this.part("search").value.trim().toLowerCase();
      const onlyRejected = this.part("only").checked;
      const onlyGuarded = this.part("guarded").checked;
      const found = rows
        .filter((row) => this.lowerNames[row].includes(query))
        .filter((row) => !onlyRejected || verdicts[row].rejects)
        .filter((row) => !onlyGuarded || this.decisions.safeguardsOf(row).length);
      const isNarrowed = Boolean(query) || onlyGuarded;
      this.listed = this.sorted(found);
      this.figure.found = isNarrowed ? found : null;
      this.part("matches").hidden = !isNarrowed || !found.length;
      if (isNarrowed) this.part("matches").replaceChildren(...this.aboutMatches(found));
      for (const { header } of this.columns) header.removeAttribute("aria-sort");
      this.sortedBy.header.setAttribute("aria-sort", this.descending ? "descending" : "ascending");
      this.turnTo(this.page);
    }

    /** Missing values come last in either direction, and ties stay in the order of their ranks. */
    sorted(rows) {
      const compareNames = new Intl.Collator("en", { numeric: true }).compare;
      const compare = (a, b) => (typeof a === "string" ? compareNames(a, b) : (a > b) - (a < b));
      const sign = this.descending ? -1 : 1;
      return rows
        .map((row) => [this.sortedBy.key(row), row])
        .sort(([a], [b]) => Number.isNaN(a) - Number.isNaN(b) || sign * compare(a, b))
        .map(([, row]) => row);
    }

    aboutMatches(found) {
      const { data, verdicts, confidence } = this.decisions;
      const tested = found.filter((row) => row < data.nTested);
      const nRejected = found.filter((row) => verdicts[row].rejects).length;
      const words = `Tested hypotheses that match: ${count(tested.length)}. Rejected: ${count(nRejected)}.`;
      if (!data.bound) return [words];
      const nReal = tested.length - this.decisions.mostFalse(tested);
      if (!nReal) return [words, " As a set chosen by looking, they are not shown to hold a real effect."];
      const some = `at least ${count(nReal)} of the ${count(tested.length)} ${nReal > 1 ? "have" : "has"}`;
      const claim = `${nReal === tested.length ? "each has" : some} a real effect.`;
      return [words, ` With ${confidence} confidence, `, html("b", {}, claim)];
    }

    turnTo(page) {
      const total = this.listed.length;
      const lastPage = Math.max(0, Math.ceil(total / PAGE) - 1);
      this.page = Math.min(Math.max(page, 0), lastPage);
      const first = this.page * PAGE;
      const shown = this.listed.slice(first, first + PAGE);
      const none = html("tr", {}, html("td", { class: "none", colspan: this.columns.length }, "No hypothesis matches."));
      this.part("rows").replaceChildren(...(total ? shown.map((row) => this.makeRow(row)) : [none]));
      this.part("range").textContent = total ? `${count(first + 1)}\u2013${count(first + shown.length)} of ${count(total)}` : "";
      // A button that is really disabled would drop the keyboard's focus.
      this.part("previous").setAttribute("aria-disabled", this.page === 0);
      this.part("next").setAttribute("aria-disabled", this.page === lastPage);
    }

    makeRow(row) {
      const { verdicts, data } = this.decisions;
      const entries = this.columns.map(({ id, show }) => html("td", { class: id }, show(row)));
      const line = html("tr", { class: verdicts[row].style }, ...entries);
      const safeguards = this.decisions.safeguardsOf(row);
      const title = [data.names[row], ...safeguards.map(({ name }) => name)].join("\n");
      fill(line.querySelector(".name"), { title }, safeguards.map(badge));
      line.classList.toggle("picked", row === this.picked);
      line.onpointerenter = () => this.figure.point(row);
      return line;
    }
  }

  /** A shadow root keeps out the page's styles and other views' ids, and hides the plain table. */
  function open(host) {
    const source = host.querySelector("script[type='application/json']");
    if (host.shadowRoot || !source) return;
    const data = JSON.parse(source.textContent);
    const root = host.attachShadow({ mode: "open" });
    root.innerHTML = data.markup;
    root.prepend(html("style", {}, data.style));
    // A notebook would take the keys for its own commands, and "dd" in the search would delete.
    root.addEventListener("keydown", (event) => event.stopPropagation());

    const decisions = new Decisions(data);
    const figure = new Figure(root, decisions, (row) => table.reveal(row));
    const table = new Table(root, decisions, figure);
    const parts = [new Sliders(root, decisions, move), new Words(root, decisions), table, figure];
    function move(change) {
      decisions.move(change);
      for (const part of parts) part.draw();
    }
    move({});
  }

  // Some notebooks run a script away from its place, and others keep it out of the document's sight.
  const own = document.currentScript?.closest(".mtest-view");
  (own ? [own] : document.querySelectorAll(".mtest-view")).forEach(open);
})();
