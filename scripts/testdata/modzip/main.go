// Command modzip writes the zip that a module proxy would serve for the HEAD of
// a git repository. It fails on files that a module may not hold.
package main

import (
	"log"
	"os"

	"golang.org/x/mod/module"
	"golang.org/x/mod/zip"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: modzip MODULE VERSION REPOSITORY >FILE")
	}
	if err := zip.CreateFromVCS(os.Stdout, module.Version{Path: os.Args[1], Version: os.Args[2]}, os.Args[3], "HEAD", ""); err != nil {
		log.Fatal(err)
	}
}
