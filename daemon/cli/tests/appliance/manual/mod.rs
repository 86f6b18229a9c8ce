//! The manual's commands, examples and links work, and it leaves nothing out.

mod pages;
mod reader;

use std::fs;
use std::process::Command;

use wsmp_testbed::{needs_root, run};

use self::pages::{Page, checkout};
use self::reader::Reader;
use crate::harness::{BINARY, Node};

#[test]
fn the_commands_of_each_page_work_after_the_tutorial() {
    needs_root!();
    let tutorial = Page::read(checkout().join("docs/start.md"));
    let has_commands = |page: &Page| page.blocks().iter().any(|b| reader::commands(b).is_some());
    let pages: Vec<_> = Page::all().into_iter().filter(has_commands).collect();
    assert!(pages.len() > 10);
    let mut failures = Vec::new();
    for page in pages.iter().filter(|page| page.path != tutorial.path) {
        let mut reader = Reader::new();
        if page.name() != "README.md" {
            reader.follow(&tutorial).unwrap_or_else(|failure| panic!("{failure}"));
        }
        failures.extend(reader.follow(page).err());
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn every_example_of_a_configuration_is_valid() {
    let mut node = Node::new();
    for name in ["yx.key", "sensor.key"] {
        fs::write(node.path(name), "07".repeat(32)).unwrap();
    }
    let mut checked = 0;
    for page in Page::all() {
        for block in page.blocks().iter().filter(|block| block.language == "toml") {
            if block.text.contains("[[key]]") {
                let keys = block.text.replace("…64 hex digits…", &"07".repeat(32));
                let other = Node::new();
                let keys = keys.replace("…its fingerprint…", &"08".repeat(8));
                fs::write(other.path("keys.toml"), keys).unwrap();
                assert_eq!(other.json("keys list")[1]["state"], "revoked");
            } else if !block.text.contains("[dependencies]") {
                node = node.configure(block.text);
                node.ok("config check", b"");
                checked += 1;
            }
        }
    }
    assert!(checked >= 3);
}

#[test]
fn every_link_leads_to_a_file_and_to_its_heading() {
    let mut broken = Vec::new();
    for page in Page::all() {
        let prose = page.prose();
        let links = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let path =
                if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            let has_anchor = || Page::read(path.clone()).anchors().iter().any(|a| a == anchor);
            if !path.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{link} in {}", page.name()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_command_and_flag_that_a_page_names_is_there() {
    for page in Page::all() {
        let prose = page.prose();
        let blocks = page.blocks();
        let typed = blocks.iter().filter(|b| b.language == "sh").flat_map(|b| b.text.lines());
        let named = prose.split('`').skip(1).step_by(2);
        let lines = typed.chain(named).map(|line| line.trim_start().trim_start_matches("sudo "));
        for line in lines.filter_map(|line| line.strip_prefix("wsmp ")) {
            let line = line.split(" | ").next().unwrap();
            let is_word = |word: &&str| word.starts_with(|c: char| c.is_ascii_lowercase());
            let command = line.split(' ').take_while(is_word).take(2);
            let help = run(Command::new(BINARY).args(command).arg("--help")).unwrap();
            for flag in line.split([' ', '[', ']']).filter(|word| word.starts_with("--")) {
                assert!(help.contains(flag), "`{flag}` of `wsmp {line}` in {}", page.name());
            }
        }
    }
}

/// Every page of the manual, end to end.
fn manual() -> String {
    Page::all().into_iter().map(|page| page.text).collect()
}

#[test]
fn every_command_has_a_man_page_completions_and_a_place_in_the_docs() {
    let node = Node::new();
    node.ok(&format!("man {}", node.path("man").display()), b"");
    let completions = String::from_utf8(node.ok("completions bash", b"")).unwrap();
    let docs = manual();
    let pages: Vec<_> = fs::read_dir(node.path("man"))
        .unwrap()
        .map(|page| page.unwrap().file_name().into_string().unwrap())
        .collect();
    assert!(pages.contains(&"wsmp-keys-rotate.1".to_owned()));
    // A page's name has a hyphen both within a command's name and between the words of a command.
    let docs = docs.replace('-', " ");
    for command in pages.iter().map(|page| page.trim_end_matches(".1").replace('-', " ")) {
        assert!(docs.contains(&format!("`{command}")), "`{command}` is not documented");
        assert!(completions.contains(command.rsplit(' ').next().unwrap()));
    }
}

#[test]
fn every_drop_and_setting_is_documented() {
    let mut node = Node::new();
    let docs = manual();
    node.serve_on_loopback();
    for reason in node.json("status")["drops"].as_object().unwrap().keys() {
        assert!(docs.contains(&format!("`{reason}`")), "{reason}");
    }
    // The complaint about an unknown setting lists the known ones.
    for table in [
        "",
        "[client]",
        "[transport]",
        "[limits]",
        "[[service]]",
        "[[outbound]]",
        "[cluster]",
        "[yx]",
    ] {
        node = node.configure(&format!("{table}\nzzz = 1"));
        let complaint = String::from_utf8(node.output("config check", b"").stderr).unwrap();
        let known: Vec<_> = complaint.split('`').skip(3).step_by(2).collect();
        assert!(known.len() >= 4, "{complaint}");
        for name in known {
            assert!(
                docs.contains(&format!("`{name}`")) || docs.contains(&format!("[{name}]")),
                "{table} {name}"
            );
        }
    }
}
