package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// page is what cobra's help says of one command.
type page struct {
	path                         []string
	summary                      string
	description, usage, examples []string
	commands, flags, globalFlags []item
}

// item is a flag or a subcommand.
type item struct{ term, text string }

func parseHelp(help string) page {
	headings := []string{"Usage:", "Aliases:", "Examples:", "Flags:", "Global Flags:"}
	sections, heading := map[string][]string{}, ""
	for _, line := range strings.Split(help, "\n") {
		if slices.Contains(headings, line) {
			heading = line
		} else if heading != "" && strings.HasSuffix(line, " Commands:") && !strings.HasPrefix(line, " ") {
			heading = "Commands:"
		} else if heading == "" {
			sections[heading] = append(sections[heading], line)
		} else if text, indented := strings.CutPrefix(line, "  "); indented {
			sections[heading] = append(sections[heading], text)
		}
	}
	return page{
		description: sections[""], usage: sections["Usage:"], examples: sections["Examples:"],
		commands: slices.DeleteFunc(items(sections["Commands:"], " "), func(command item) bool { return command.term == "help" }),
		flags:    items(sections["Flags:"], "   "), globalFlags: items(sections["Global Flags:"], "   "),
	}
}

func items(lines []string, gap string) (list []item) {
	for _, line := range lines {
		term, text, _ := strings.Cut(strings.TrimSpace(line), gap)
		list = append(list, item{term, strings.TrimSpace(text)})
	}
	return list
}

func (p page) roff(version string) string {
	var out strings.Builder
	name := strings.Join(p.path, "-")
	firstSentence, _, _ := strings.Cut(strings.Join(p.description, " "), ". ")
	fmt.Fprintf(&out, ".TH %s 1 \"\" \"%s %s\"\n.nh\n.ad l\n", escape(strings.ToUpper(name)), escape(p.path[0]), escape(version))
	fmt.Fprintf(&out, ".SH NAME\n%s \\- %s\n", escape(name), escape(cmp.Or(p.summary, firstSentence)))
	writeVerbatim(&out, "SYNOPSIS", p.usage)
	out.WriteString(".SH DESCRIPTION\n")
	for paragraph := range strings.SplitSeq(strings.TrimSpace(strings.Join(p.description, "\n")), "\n\n") {
		out.WriteString(".PP\n")
		for line := range strings.SplitSeq(paragraph, "\n") {
			out.WriteString(escape(line) + "\n")
		}
	}
	var commands []item
	for _, command := range p.commands {
		commands = append(commands, item{name + "-" + command.term + "(1)", command.text})
	}
	writeItems(&out, "COMMANDS", commands)
	writeItems(&out, "OPTIONS", p.flags)
	writeItems(&out, "GLOBAL OPTIONS", p.globalFlags)
	writeVerbatim(&out, "EXAMPLES", p.examples)
	if parent := p.path[:len(p.path)-1]; len(parent) > 0 {
		fmt.Fprintf(&out, ".SH SEE ALSO\n.BR %s (1)\n", escape(strings.Join(parent, "-")))
	}
	return out.String()
}

func writeVerbatim(out *strings.Builder, heading string, lines []string) {
	if len(lines) == 0 {
		return
	}
	fmt.Fprintf(out, ".SH %s\n.nf\n", heading)
	for _, line := range lines {
		out.WriteString(escape(line) + "\n")
	}
	out.WriteString(".fi\n")
}

func writeItems(out *strings.Builder, heading string, list []item) {
	if len(list) > 0 {
		fmt.Fprintf(out, ".SH %s\n", heading)
	}
	for _, entry := range list {
		fmt.Fprintf(out, ".TP\n\\fB%s\\fR\n%s\n", escape(entry.term), escape(entry.text))
	}
}

// escape keeps text from being read as a request, and keeps the characters that get pasted into a shell.
func escape(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`).Replace(text)
	if strings.HasPrefix(text, ".") {
		return `\&` + text
	}
	return text
}
