package result

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
)

// A sheet is the rows of one type, and their file.
type sheet interface {
	add(other sheet)
	drop(match func(Key) bool)
	save(dir string) error
	load(dir string) error
}

func (s *Set) sheets() []sheet {
	return []sheet{
		rowsOf[Failover]{"failovers.csv", &s.Failovers},
		rowsOf[Recovery]{"recoveries.csv", &s.Recoveries},
		rowsOf[Life]{"lives.csv", &s.Lives},
		rowsOf[Outage]{"outages.csv", &s.Outages},
		rowsOf[Restart]{"restarts.csv", &s.Restarts},
		rowsOf[Step]{"steps.csv", &s.Steps},
		rowsOf[Sample]{"samples.csv", &s.Samples},
		rowsOf[Load]{"loads.csv", &s.Loads},
		rowsOf[Cost]{"costs.csv", &s.Costs},
		rowsOf[Burst]{"bursts.csv", &s.Bursts},
		rowsOf[Idle]{"idles.csv", &s.Idles},
		rowsOf[Crowd]{"crowds.csv", &s.Crowds},
		rowsOf[Alloc]{"allocs.csv", &s.Allocs},
		rowsOf[Run]{"runs.csv", &s.Runs},
	}
}

// Save writes one CSV file for each type of row.
func (s *Set) Save(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, sheet := range s.sheets() {
		if err := sheet.save(dir); err != nil {
			return err
		}
	}
	return nil
}

// Open reads what Save wrote. A missing file has no rows.
func Open(dir string) (*Set, error) {
	s := new(Set)
	for _, sheet := range s.sheets() {
		if err := sheet.load(dir); err != nil {
			return nil, err
		}
	}
	return s, nil
}

type rowsOf[R Row] struct {
	file string
	rows *[]R
}

func (t rowsOf[R]) add(other sheet) { *t.rows = append(*t.rows, *other.(rowsOf[R]).rows...) }

func (t rowsOf[R]) drop(match func(Key) bool) {
	*t.rows = slices.DeleteFunc(*t.rows, func(r R) bool { return match(r.Of()) })
}

// columns returns the fields of R, with those of its key first, and their names.
func (rowsOf[R]) columns() (fields [][]int, header []string) {
	for _, f := range reflect.VisibleFields(reflect.TypeFor[R]()) {
		if !f.Anonymous {
			fields, header = append(fields, f.Index), append(header, f.Name)
		}
	}
	return fields, header
}

func (t rowsOf[R]) save(dir string) error {
	fields, header := t.columns()
	records := [][]string{header}
	for _, row := range *t.rows {
		record := make([]string, len(fields))
		for i, field := range fields {
			record[i] = format(reflect.ValueOf(row).FieldByIndex(field))
		}
		records = append(records, record)
	}
	var buf bytes.Buffer
	if err := csv.NewWriter(&buf).WriteAll(records); err != nil {
		return err
	}
	// An interrupted run must not cost the results of earlier ones.
	path := filepath.Join(dir, t.file)
	if err := os.WriteFile(path+".new", buf.Bytes(), 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

func (t rowsOf[R]) load(dir string) error {
	path := filepath.Join(dir, t.file)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	records, err := csv.NewReader(bytes.NewReader(data)).ReadAll()
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	fields, header := t.columns()
	if len(records) == 0 || !slices.Equal(records[0], header) {
		return fmt.Errorf("%s does not have the columns %v; remove it, or use another directory", path, header)
	}
	for n, record := range records[1:] {
		var row R
		for i, field := range fields {
			if err := parse(reflect.ValueOf(&row).Elem().FieldByIndex(field), record[i]); err != nil {
				return fmt.Errorf("%s, line %d, %s: %w", path, n+2, header[i], err)
			}
		}
		*t.rows = append(*t.rows, row)
	}
	return nil
}

func format(v reflect.Value) string {
	switch v.Kind() {
	case reflect.Int:
		return strconv.FormatInt(v.Int(), 10)
	case reflect.Float64:
		return strconv.FormatFloat(v.Float(), 'g', 7, 64)
	default:
		return v.String()
	}
}

func parse(v reflect.Value, text string) error {
	switch v.Kind() {
	case reflect.Int:
		n, err := strconv.ParseInt(text, 10, 64)
		v.SetInt(n)
		return err
	case reflect.Float64:
		x, err := strconv.ParseFloat(text, 64)
		v.SetFloat(x)
		return err
	default:
		v.SetString(text)
		return nil
	}
}
