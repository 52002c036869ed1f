//go:build e2ehooks

package httpapi

import (
	"encoding/json"
	"os"
)

// Only the end-to-end tests build this file. It lets one agent show the page of any cluster, from a file of the members' answers.

func init() {
	file := os.Getenv("CONSUL_LIKE_MEMBERS")
	if file == "" {
		return
	}
	hookMembers = func([]memberStatus) (members []memberStatus) {
		text, err := os.ReadFile(file)
		if err == nil {
			err = json.Unmarshal(text, &members)
		}
		if err != nil {
			panic(err)
		}
		return members
	}
}
