// Sets the blocks that to_pdf.py passes as JSON.
#let report = json(bytes(sys.inputs.report))
#let navy = rgb("#12405f")
#let sides = (l: left, r: right, c: center)

#set document(title: report.title)
#set page(paper: "a4", margin: (x: 20mm, y: 18mm), numbering: "1")
#set text(font: ("Libertinus Serif", "DejaVu Sans"), size: 11pt, fill: rgb("#222222"))
#set par(spacing: 0.85em, leading: 0.52em)
#show heading: set text(fill: navy)
#show heading: set block(above: 1.2em, below: 0.65em)

#let aside(colour, padding, body) = block(
  width: 100%, inset: (x: 9pt, y: padding), spacing: 0.6em,
  fill: colour.lighten(92%), stroke: (left: 2.5pt + colour), body,
)

#let ruled(part) = {
  if part.text != "" { block(sticky: true, below: 0.6em, strong(part.text)) }
  set text(size: 9.5pt, number-width: "tabular")
  let head = if part.header.len() > 0 { 1 } else { 0 }
  block(breakable: part.rows.len() > 11, table(
    columns: part.widths.map(width => width * 1fr),
    align: (x, y) => sides.at(part.align.at(x)) + if y < head { bottom } else { top },
    inset: (x: 3pt, y: 3.6pt),
    stroke: (x, y) => if y == head or y - head in part.breaks { (top: 0.4pt) },
    table.hline(stroke: 0.9pt),
    ..if head == 1 { (table.header(..part.header.map(strong)),) },
    ..part.rows.map(row => if row.len() < part.align.len() {
      table.cell(colspan: part.align.len(), emph(row.first()))
    } else {
      row.map(cell => if cell.starts-with("  ") { pad(left: 1em, cell.trim()) } else { cell })
    }).flatten(),
    table.hline(stroke: 0.9pt),
  ))
}

#for (position, part) in report.blocks.enumerate() {
  let kind = part.kind
  if kind == "title" {
    block(below: 1.1em, text(size: 18pt, weight: "bold", fill: navy, part.text))
  } else if kind == "part" {
    pagebreak(weak: true)
    heading(level: 1, text(size: 15pt, part.text))
  } else if kind == "heading" {
    heading(level: 2, text(size: 12pt, part.text))
  } else if kind == "lead" {
    v(0.4em)
    aside(rgb("#0072b2"), 8pt, text(size: 12pt, part.text))
  } else if kind == "warning" {
    aside(rgb("#d55e00"), 4.5pt, text(size: 9.5pt, strong("Warning: ") + part.text))
  } else if kind == "item" {
    block(spacing: 0.7em, list(indent: 0.5em, part.text))
  } else if kind == "note" {
    block(spacing: 0.65em, text(size: 9pt, part.text))
  } else if kind == "picture" {
    image(part.file, width: 100%, alt: part.text)
  } else if kind == "float" {
    place(bottom, float: true, image(part.file, width: 100%, alt: part.text))
  } else if kind == "facts" {
    set text(size: 9.5pt)
    block(sticky: true, grid(
      columns: (auto, 1fr), column-gutter: 1em, row-gutter: 0.65em, ..part.rows.flatten(),
    ))
  } else if kind == "table" {
    ruled(part)
  } else {
    let next = report.blocks.at(position + 1, default: part)
    block(sticky: next.kind in ("picture", "item", "table"), spacing: 0.85em, par(part.text))
  }
}
